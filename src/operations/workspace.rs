//! Making, resuming, committing, discarding and deleting workspaces.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::invocation::{Confirmation, Invocation, Notice};
use super::launch::{self, Launch};
use super::mounts::{self, Mount};
use super::recorded::Recorded;
use crate::daemon::{Inherited, Mode};
use crate::fuse::MountOptions;
use crate::git::Repository;
use crate::history::Moments;
use crate::opcode::{RelPath, Seq};
use crate::record::{Recording, RecordingRequest};
use crate::workspace::{
    Announcement, Applied, CommitOutcome, Description, Home, NewCommit, Origin, Start, Workspace, WorkspaceRequest,
    reset_to_head,
};
pub(crate) use crate::workspace::{Doomed, Loss, LostWork};
use crate::{Context, Error, ErrorKind, Result, text};

/// What a workspace is to show.
pub(crate) enum WorkspaceSource {
    /// The workspace that this mountpoint had before.
    Resume,
    Commit {
        repo: PathBuf,
        /// In Git's syntax. Without it, `HEAD`.
        revision: Option<String>,
    },
    Moment {
        dir: PathBuf,
        /// A REV. Without it, now.
        at: Option<String>,
        with_ignored: bool,
    },
}

pub(crate) struct OpenRequest {
    pub mountpoint: PathBuf,
    pub source: WorkspaceSource,
    pub launch: Launch,
}

/// Mounts a workspace. An upgrade or a restart repeats the daemon's first command line, and so also comes here.
pub(crate) fn open(invocation: &Invocation, request: &OpenRequest) -> Result<()> {
    if let Some(inherited) = Inherited::find(None, None)? {
        return launch::resume::<Workspace>(inherited);
    }
    let mountpoint = invocation.resolve(&request.mountpoint)?;
    let mut home = Home::of(&mountpoint)?;
    let start = match &request.source {
        WorkspaceSource::Resume => {
            home.require()?;
            None
        }
        WorkspaceSource::Commit { repo, revision } => {
            let repo = invocation.resolve(repo)?;
            let start = commit_start(&repo, revision.as_deref().unwrap_or("HEAD"), &mountpoint)?;
            mounts::clear(invocation, &mountpoint)?;
            let has_moved = revision.is_none() && home.follow_to(&Repository::open(&repo)?)?;
            (!has_moved).then_some(start)
        }
        WorkspaceSource::Moment { dir, at, with_ignored } => {
            let recorded = Recorded::find(invocation, &invocation.resolve(dir)?)?;
            if *with_ignored {
                refuse_inside(&recorded, &mountpoint).map_err(|error| error.hint("choose a mountpoint outside it"))?;
                home = home.with_ignored();
            }
            Some(Start::Moment { seq: whole_moment(&recorded, at.as_deref())?, store: recorded.store })
        }
    };
    mounts::prepare_empty(invocation, &mountpoint)?;
    request.launch.start(&mountpoint, MountOptions::default(), || {
        let workspace = match start {
            Some(start) => home.create(start)?,
            None => home.resume()?,
        };
        if let Err(gone) = workspace.check_base() {
            invocation.notify(Notice::Warning(format!("{gone}\nhint: {}", gone.hint.as_deref().unwrap_or_default())));
        }
        Ok(Arc::new(workspace))
    })
}

/// The moment that `rev` names. Without one it is now, with all that has bypassed the mount.
pub(super) fn whole_moment(recorded: &Recorded, rev: Option<&str>) -> Result<Seq> {
    let rev = rev.unwrap_or("now");
    if rev == "now" {
        recorded.ask_recording(&RecordingRequest::Checkpoint, Recording::checkpoint)?;
    }
    recorded.waive_warning();
    Moments::of(&recorded.history()?).moment(rev)
}

/// A workspace that shows a directory's unrecorded paths would find itself among them.
pub(super) fn refuse_inside(recorded: &Recorded, mountpoint: &Path) -> Result<()> {
    if !mountpoint.starts_with(&recorded.top) {
        return Ok(());
    }
    let top = text::path(&recorded.top);
    Err(Error::of(ErrorKind::Invalid, format!("a copy of {top} with its ignored paths cannot lie inside it")))
}

fn commit_start(repo: &Path, revision: &str, mountpoint: &Path) -> Result<Start> {
    let repository = Repository::open(repo)?;
    repository.check_mountpoint(mountpoint)?;
    let Some(commit) = repository.commit_named(revision)? else {
        let revision = text::escape(revision.as_bytes());
        let message = format!("unknown revision `{revision}`: it names no commit in {}", text::path(repo));
        return Err(Error::of(ErrorKind::NotFound, message).hint("`git log --all --oneline` lists the commits"));
    };
    Ok(Start::Commit(repository, commit))
}

/// Deletes an unmounted workspace, with all that is not on a branch. `confirm` is told what would go.
pub(crate) fn delete(
    invocation: &Invocation,
    mountpoint: &Path,
    confirm: impl FnOnce(&Doomed) -> Confirmation,
) -> Result<()> {
    let mountpoint = invocation.resolve(mountpoint)?;
    let home = Home::of(&mountpoint)?;
    home.require()?;
    mounts::clear(invocation, &mountpoint)?;
    let doomed = match home.doomed() {
        Ok(doomed) => doomed,
        // A workspace whose base cannot be read must still be able to go.
        Err(error) if home.is_readable() && error.kind != ErrorKind::InUse => {
            invocation.notify(Notice::Warning(format!("cannot tell what the workspace holds: {error}")));
            Doomed { paths: Vec::new(), commits: Vec::new() }
        }
        Err(error) => return Err(error),
    };
    if confirm(&doomed) == Confirmation::Missing {
        return Err(
            Error::of(ErrorKind::Unconfirmed, "deleting a workspace cannot be undone").hint("add --yes to go ahead")
        );
    }
    home.delete()
}

/// The mounted workspace that the invocation stands in, with its mappings flushed.
pub(super) fn current(invocation: &Invocation) -> Result<Mount> {
    let mount = Mount::require(&invocation.here()?)?;
    if mount.client.mode()? != Mode::Workspace {
        return Err(Error::of(ErrorKind::Invalid, format!("{} is not a workspace", text::path(&mount.mountpoint)))
            .hint("`everfs workspace` makes one"));
    }
    mount.flush_mappings();
    Ok(mount)
}

pub(crate) struct CommitRequest {
    pub message: String,
    /// A branch to create at the commit, or to move forward to it.
    pub branch: Option<String>,
    /// The repository to commit to, for a workspace on a past moment.
    pub repo: Option<PathBuf>,
}

pub(crate) struct Committed {
    pub id: String,
    /// The commit stands even if the workspace could not note it.
    pub noted: Result<()>,
}

/// Saves the workspace as a Git commit. `None` if there is nothing to commit.
pub(crate) fn commit(invocation: &Invocation, request: &CommitRequest) -> Result<Option<Committed>> {
    let mount = current(invocation)?;
    let repository = match &request.repo {
        Some(path) => Some(Repository::open(&invocation.resolve(path)?)?),
        None => None,
    };
    let new_commit = NewCommit {
        mountpoint: &mount.mountpoint,
        message: &request.message,
        branch: request.branch.as_deref(),
        repository,
    };
    let description: Description = mount.client.service(&WorkspaceRequest::Describe)?;
    let outcome = new_commit.run(&description)?;
    for path in new_commit.dirty_submodules(&description).unwrap_or_default() {
        let warning = format!("the changes in the submodule {path} are left out; commit them there first");
        invocation.notify(Notice::Warning(warning));
    }
    let note = |id: &String| mount.client.service(&WorkspaceRequest::Committed(id.clone()));
    match outcome {
        CommitOutcome::Made(id) => {
            let noted = note(&id).context(|| "the commit was made, but the workspace could not note it");
            Ok(Some(Committed { id, noted }))
        }
        // Ignored files may have changed all the same, and a discard is to keep them.
        CommitOutcome::Unchanged(Some(id)) => note(&id).map(|()| None),
        CommitOutcome::Unchanged(None) => Ok(None),
    }
}

/// Drops the workspace's work since the last commit. `confirm` is told what would go.
pub(crate) fn discard(invocation: &Invocation, confirm: impl FnOnce(&[Loss]) -> Confirmation) -> Result<()> {
    let mount = current(invocation)?;
    let losses: Vec<Loss> = match mount.client.service(&WorkspaceRequest::Losses) {
        Err(error) if error.kind != ErrorKind::NotFound => {
            invocation.notify(Notice::Warning(format!("cannot tell what a discard takes: {error}")));
            Vec::new()
        }
        answer => answer?,
    };
    if confirm(&losses) == Confirmation::Missing {
        return Err(Error::of(ErrorKind::Unconfirmed, "discarding cannot be undone")
            .hint("`everfs diff` shows the work, but for ignored files, which go too; add --yes to drop it"));
    }
    let description: Description = mount.client.service(&WorkspaceRequest::Describe)?;
    Applied::around_discard(&description, &mount.mountpoint, || {
        let announcement = Announcement { mountpoint: &mount.mountpoint, losses: &losses };
        announcement.before();
        let description: Description = mount.client.service(&WorkspaceRequest::Discard)?;
        announcement.after();
        let Origin::Commit(worktree) = description.origin else { return Ok(()) };
        let own_files: Vec<RelPath> = mount.client.service(&WorkspaceRequest::Changes)?;
        reset_to_head(&worktree.repository, &mount.mountpoint, &own_files)
    })
}
