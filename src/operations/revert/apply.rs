//! Bringing a workspace's changes into the directory that it came from.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::reply::{PathChange, list};
use super::site::{self, Effect, Site};
use crate::beneath::Root;
use crate::opcode::rules::DefaultIgnores;
use crate::opcode::{RelPath, RunId};
use crate::operations::invocation::{Invocation, Notice};
use crate::operations::mounts::Mount;
use crate::operations::recorded::Recorded;
use crate::operations::{mount, workspace};
use crate::record::{RUN_LEADER, RecordingRequest};
use crate::revert::compound::Conflict;
use crate::revert::{Completion, Direction, Incoming, OnConflict, Plan, RevertSubject};
use crate::store::Config;
use crate::workspace::{ChangedPath, Description, LeftOut, MergeRequest, Origin, WorkspaceMerge, WorkspaceRequest};
use crate::{Context, Error, ErrorKind, Result, text};

pub(crate) struct ApplyReply {
    pub dir: PathBuf,
    /// Within `dir`. They have been made, unless it was a dry run.
    pub changes: Vec<PathChange>,
    /// `None` if nothing was changed.
    pub run: Option<RunId>,
    /// The changed paths that are left out because they are ignored.
    pub ignored: Vec<RelPath>,
    /// The Git directories whose commits and branches stay in the workspace.
    pub git_dirs: Vec<RelPath>,
    pub warnings: Vec<String>,
}

/// A workspace that is being applied.
struct Applying<'a> {
    invocation: &'a Invocation,
    mountpoint: PathBuf,
    description: Description,
    changed: Vec<ChangedPath>,
    dir: PathBuf,
}

/// Merges the workspace that the invocation stands in into its directory: all of it, or nothing.
pub(crate) fn apply(invocation: &Invocation, effect: Effect) -> Result<ApplyReply> {
    let mount = workspace::current(invocation)?;
    let description: Description = mount.client.service(&WorkspaceRequest::Describe)?;
    let changed = mount.client.service(&WorkspaceRequest::Differences)?;
    let dir = directory_of(&description.origin)?;
    let applying = Applying { invocation, mountpoint: mount.mountpoint, description, changed, dir };

    let recorded = Recorded::search(invocation, &applying.dir)?;
    if effect == Effect::Apply
        && let Some(recorded) = recorded.as_ref().filter(|recorded| recorded.mount().is_some())
    {
        return applying.carry_out(recorded);
    }
    // A conflict must not even have the directory mounted.
    let merge = applying.merge(recorded.as_ref())?;
    if effect == Effect::DryRun || merge.changes.is_empty() {
        return Ok(applying.reply(&merge));
    }
    drop(merge);
    let top = recorded.map_or(applying.dir.clone(), |recorded| recorded.top);
    mount::in_child_process(&top).context(|| "nothing was changed, because an apply has to be recorded")?;
    invocation.notify(Notice::MountedForRun(top));
    applying.carry_out(&Recorded::find(invocation, &applying.dir)?)
}

fn directory_of(origin: &Origin) -> Result<PathBuf> {
    let dir = match origin {
        Origin::Commit(worktree) => worktree.repository.main_tree().ok_or_else(|| {
            let repository = text::path(&worktree.repository.common_dir);
            Error::of(ErrorKind::Invalid, format!("the repository {repository} has no main working tree to apply to"))
                .hint("`everfs commit -m MSG --branch B` puts the work on a branch")
        })?,
        Origin::Moment { store, .. } => match Mount::recording_into(store)? {
            Some(mount) => mount.mountpoint,
            None => Config::load(store)?.dir,
        },
    };
    if !dir.is_dir() {
        let message = format!("{}, which the workspace came from, is gone", text::path(&dir));
        return Err(
            Error::of(ErrorKind::NotFound, message).hint("if it has moved, run `everfs status` in its new place")
        );
    }
    Ok(dir)
}

impl Applying<'_> {
    /// Where the directory lies in the recorded one, which may be a larger.
    fn prefix(&self, top: &Path) -> RelPath {
        let inside = self.dir.strip_prefix(top).ok();
        inside.and_then(|inside| RelPath::new(inside.as_os_str().as_bytes())).unwrap_or_default()
    }

    /// Fails on a conflict.
    fn merge(&self, recorded: Option<&Recorded>) -> Result<WorkspaceMerge> {
        let top = recorded.map_or(&self.dir, |recorded| &recorded.top);
        let defaults = match recorded {
            Some(recorded) => Config::load(&recorded.store)?.default_ignores,
            None => DefaultIgnores::Extended,
        };
        let request = MergeRequest {
            workspace: &self.description,
            mountpoint: &self.mountpoint,
            changed: &self.changed,
            dir: &self.dir,
            left_out: LeftOut::new(&Root::open(top).cannot("open", top)?, self.prefix(top), defaults),
        };
        let merge = request.merge()?;
        self.refuse(&merge.conflicts)?;
        Ok(merge)
    }

    fn refuse(&self, conflicts: &[Conflict]) -> Result<()> {
        if conflicts.is_empty() {
            return Ok(());
        }
        let count = text::count(conflicts.len(), "conflict");
        let message =
            format!("nothing was changed, because of {count} in {}:{}", text::path(&self.dir), list(conflicts));
        Err(Error::of(ErrorKind::Conflict, message)
            .hint("the work is still in the workspace; make both sides agree on these, and apply again"))
    }

    fn reply(&self, merge: &WorkspaceMerge) -> ApplyReply {
        let listed =
            |change: &Incoming| PathChange { action: change.action, path: change.path.clone(), is_dir: change.is_dir };
        ApplyReply {
            dir: self.dir.clone(),
            changes: merge.changes.iter().map(listed).collect(),
            run: None,
            ignored: merge.ignored.clone(),
            git_dirs: merge.git_dirs.iter().cloned().collect(),
            warnings: Vec::new(),
        }
    }

    fn carry_out(&self, recorded: &Recorded) -> Result<ApplyReply> {
        // From here on other applies wait, and whatever else changes the directory is not overwritten.
        let mut site = Site::open(recorded, Effect::Apply)?;
        let merge = self.merge(Some(recorded))?;
        let mut reply = self.reply(&merge);
        let WorkspaceMerge { mut changes, applied, .. } = merge;
        let prefix = self.prefix(&recorded.top);
        for change in &mut changes {
            change.path = prefix.join(change.path.as_bytes());
        }
        let plan = site.plan(OnConflict::Refuse, |planner| planner.bring_in(changes))?;
        self.refuse(&plan.conflicts)?;
        if !plan.is_empty() {
            reply.run = Some(self.as_run(recorded, &mut site, &plan)?);
        }
        reply.warnings = plan.warnings;
        if let Err(error) = applied.save(&self.description.home) {
            reply.warnings.push(format!("the next apply may conflict with this one: {error}"));
        }
        Ok(reply)
    }

    /// This process is the run's leader and its only member.
    fn as_run(&self, recorded: &Recorded, site: &mut Site, plan: &Plan) -> Result<RunId> {
        let mount = recorded.mount().ok_or_else(|| Error::new("the directory was unmounted meanwhile"))?;
        let leader = std::process::id();
        std::fs::write("/proc/self/comm", RUN_LEADER)?;
        let command = vec!["everfs".into(), "-C".into(), self.mountpoint.to_string_lossy().into(), "apply".into()];
        let run: RunId = mount.client.service(&RecordingRequest::RunStart { leader, command })?;

        let mut carry_out = || {
            site.begin(&RevertSubject::Paths(Vec::new()), Direction::Restore, &site::fingerprint(run))?;
            site.apply(plan)?;
            site.end(Completion::Whole)
        };
        let outcome = carry_out();
        let status = i32::from(outcome.is_err());
        if let Err(error) = mount.client.service::<crate::opcode::Seq>(&RecordingRequest::RunEnd { run, status }) {
            self.invocation.notify(Notice::RunEndNotRecorded(error));
        }
        let _: Result<Option<RunId>> = mount.client.service(&RecordingRequest::RunGone { leader });
        let undo = format!("everfs -C {} undo {run}", text::path(&recorded.top));
        outcome.map_err(|error| error.hint(format!("apply again to finish; `{undo}` takes back what was done")))?;
        Ok(run)
    }
}
