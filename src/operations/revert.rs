//! Going back: restore, undo and replay.

use std::path::PathBuf;

use super::invocation::{Invocation, Notice};
use super::recorded::Recorded;
use crate::beneath::Root;
use crate::history::{History, Moments};
use crate::opcode::{RelPath, RunId, Seq};
use crate::revert::{Action, Destination, Plan, Planner};
use crate::{Context, Error, ErrorKind, Result, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Apply,
    /// Only say what would change.
    DryRun,
}

/// What happens to one path.
#[derive(Clone, Debug)]
pub struct PathChange {
    pub action: Action,
    pub path: RelPath,
    pub is_dir: bool,
}

#[derive(Debug)]
pub struct Reverted {
    /// They have been made, unless it was a dry run.
    pub changes: Vec<PathChange>,
    /// The moment just before them. Restoring it takes them back.
    pub before: Seq,
    /// Paths that stay as they are, because something that is not recorded is in the way.
    pub blocked: Vec<RelPath>,
}

impl Reverted {
    /// Fails if a path was left out.
    pub fn require_whole(&self) -> Result<()> {
        let Some(first) = self.blocked.first() else { return Ok(()) };
        let count = text::count(self.blocked.len(), "path");
        let message = format!("something that is not recorded is in the way of {count}, starting with {first}");
        Err(Error::of(ErrorKind::Conflict, message).hint("move it aside, and run the command again"))
    }
}

/// A recorded directory that is about to change, with a history that has it exactly as it is.
struct Reverting<'a> {
    recorded: &'a Recorded,
    history: History,
    root: Root,
}

impl<'a> Reverting<'a> {
    fn begin(recorded: &'a Recorded) -> Result<Self> {
        let dir = recorded.checkpoint()?;
        let history = History::open(&recorded.store)?;
        let root = Root::open(&dir).cannot("open", &dir)?;
        Ok(Self { recorded, history, root })
    }

    fn finish(&self, plan: &Plan, effect: Effect) -> Result<Reverted> {
        if effect == Effect::Apply && !plan.steps.is_empty() {
            self.apply(plan)?;
        }
        let changes = plan.steps.iter().map(|step| PathChange {
            action: step.action,
            path: step.path.clone(),
            is_dir: step.is_dir,
        });
        Ok(Reverted { changes: changes.collect(), before: self.history.seq, blocked: plan.blocked.clone() })
    }

    fn apply(&self, plan: &Plan) -> Result<()> {
        let destination = if self.recorded.mount().is_some() { Destination::Mounted } else { Destination::Unmounted };
        let applied = plan.apply(&self.history, &self.root, destination);
        // What was done is recorded even if the rest has failed.
        let recorded = self.recorded.checkpoint();
        if let Err(error) = applied {
            let before = self.history.seq;
            return Err(error.hint(format!("run it again to finish; `everfs restore --at {before}` takes this back")));
        }
        recorded?;
        Ok(())
    }
}

pub struct RestoreRequest {
    /// A file or directory, which may have been deleted. Without it, everything.
    pub path: Option<PathBuf>,
    /// A REV.
    pub at: String,
    pub effect: Effect,
}

/// Makes a file, a subtree or everything as it was.
pub fn restore(invocation: &Invocation, request: &RestoreRequest) -> Result<Reverted> {
    let (recorded, path) = Recorded::with_path(invocation, request.path.as_deref())?;
    // Resolved first, so that an age does not shift while a large tree is checked.
    let seq = recorded.moment(&request.at)?;
    restore_seq(&recorded, &path, seq, request.effect)
}

pub(super) fn restore_seq(recorded: &Recorded, path: &RelPath, seq: Seq, effect: Effect) -> Result<Reverted> {
    let reverting = Reverting::begin(recorded)?;
    // It may have been pruned meanwhile.
    let seq = Moments::of(&reverting.history).moment(&seq.to_string())?;
    let plan = Planner::new(&reverting.history).restore(&reverting.root, path, seq)?;
    reverting.finish(&plan, effect)
}

/// What to do where someone else's later change conflicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnConflict {
    Refuse,
    /// Go back to before the run anyway.
    Overwrite,
}

pub struct UndoRequest {
    /// Without it, the last run.
    pub run: Option<RunId>,
    pub on_conflict: OnConflict,
    pub effect: Effect,
}

/// Takes back what one run changed, and keeps everyone else's work.
pub fn undo(invocation: &Invocation, request: &UndoRequest) -> Result<Reverted> {
    let recorded = Recorded::here(invocation)?;
    let reverting = Reverting::begin(&recorded)?;
    let run = reverting.history.run(request.run)?;
    if run.status.is_none() {
        invocation.notify(Notice::RunUnfinished(run.id));
    }
    let undo = Planner::new(&reverting.history).undo(&reverting.root, &run)?;
    if !undo.conflicts.is_empty() && request.on_conflict == OnConflict::Refuse {
        let paths: String = undo.conflicts.iter().map(|path| format!("\n  {path}")).collect();
        let message =
            format!("nothing was changed, because later changes conflict with undoing run {}:{paths}", run.id);
        return Err(Error::of(ErrorKind::Conflict, message)
            .hint("--force puts these back as they were before the run; history keeps what that overwrites"));
    }
    if undo.plan.steps.is_empty() {
        super::mounts::refuse_empty_undo(&recorded.top, run.id)?;
    }
    for path in undo.moved_in {
        invocation.notify(Notice::MovedInStays(path));
    }
    reverting.finish(&undo.plan, request.effect)
}

pub struct ReplayRequest {
    /// A new or empty directory.
    pub destination: PathBuf,
    /// A REV.
    pub at: String,
}

/// Writes the tree of some moment into a new directory, with its recorded metadata.
pub fn replay(invocation: &Invocation, request: &ReplayRequest) -> Result<()> {
    let history = Recorded::here(invocation)?.history()?;
    let plan = Planner::new(&history).replay(Moments::of(&history).moment(&request.at)?)?;
    let destination = invocation.resolve(&request.destination)?;
    std::fs::create_dir_all(&destination).cannot("create", &destination)?;
    if destination.read_dir().cannot("read", &destination)?.next().is_some() {
        return Err(Error::of(ErrorKind::Invalid, format!("{} is not empty", text::path(&destination)))
            .hint("give a new directory; `everfs restore` changes the recorded one"));
    }
    let root = Root::open(&destination).cannot("open", &destination)?;
    plan.apply(&history, &root, Destination::Empty)
}
