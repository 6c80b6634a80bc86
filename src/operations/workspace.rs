//! Making, resuming, committing, discarding and deleting workspaces.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::invocation::{Confirmation, Invocation};
use super::launch::{self, Launch};
use super::mounts::{self, Mount};
use super::recorded::Recorded;
use crate::daemon::{Inherited, Mode};
use crate::fuse::MountOptions;
use crate::git::{Repository, output_of};
use crate::workspace::{Description, Home, NewCommit, Origin, Start, Workspace, WorkspaceRequest};
use crate::{Context, Error, ErrorKind, Result, text};

/// What a workspace is to show.
pub(crate) enum WorkspaceSource {
    /// The workspace that this mountpoint had before.
    Resume,
    Commit {
        repo: PathBuf,
        /// In Git's syntax.
        revision: String,
    },
    Moment {
        dir: PathBuf,
        /// A REV.
        at: String,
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
    let home = Home::of(&mountpoint)?;
    let start = match &request.source {
        WorkspaceSource::Resume => {
            home.require()?;
            None
        }
        WorkspaceSource::Commit { repo, revision } => {
            Some(commit_start(&invocation.resolve(repo)?, revision, &mountpoint)?)
        }
        WorkspaceSource::Moment { dir, at } => {
            let recorded = Recorded::find(invocation, &invocation.resolve(dir)?)?;
            Some(Start::Moment { seq: recorded.moment(at)?, store: recorded.store })
        }
    };
    mounts::prepare_empty(invocation, &mountpoint)?;
    request.launch.start(&mountpoint, MountOptions::default(), || {
        let workspace = match start {
            Some(start) => home.create(start)?,
            None => home.resume()?,
        };
        Ok(Arc::new(workspace))
    })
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

/// Deletes an unmounted workspace, with all that is not on a branch.
pub(crate) fn delete(invocation: &Invocation, mountpoint: &Path, confirmation: Confirmation) -> Result<()> {
    let mountpoint = invocation.resolve(mountpoint)?;
    let home = Home::of(&mountpoint)?;
    home.require()?;
    if confirmation == Confirmation::Missing {
        return Err(
            Error::of(ErrorKind::Unconfirmed, "deleting a workspace cannot be undone").hint("add --yes to go ahead")
        );
    }
    mounts::clear(invocation, &mountpoint)?;
    home.delete()
}

/// The mounted workspace that the invocation stands in, with its mappings flushed.
fn current(invocation: &Invocation) -> Result<Mount> {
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

/// NewCommits the workspace as a Git commit. `None` if there is nothing to commit.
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
    let Some(id) = new_commit.run(&description)? else { return Ok(None) };
    let noted = mount.client.service(&WorkspaceRequest::Committed(id.clone()));
    Ok(Some(Committed { id, noted: noted.context(|| "the commit was made, but the workspace could not note it") }))
}

/// Drops the workspace's work since the last commit.
pub(crate) fn discard(invocation: &Invocation, confirmation: Confirmation) -> Result<()> {
    let mount = current(invocation)?;
    if confirmation == Confirmation::Missing {
        return Err(Error::of(ErrorKind::Unconfirmed, "discarding cannot be undone")
            .hint("`everfs diff` shows the work, but for ignored files, which go too; add --yes to drop it"));
    }
    let description: Description = mount.client.service(&WorkspaceRequest::Discard)?;
    if let Origin::Commit(worktree) = description.origin {
        let git = || worktree.repository.git_at(&mount.mountpoint);
        // What was staged, and a merge that was begun, are work too.
        output_of(git().args(["reset", "--quiet"]))?;
        // A file may have been written while the last commit was being made.
        output_of(git().args(["checkout-index", "--all", "--force", "--index"]))?;
    }
    Ok(())
}
