//! The interface for files that are one thing together, such as a Git directory.
//!
//! Merging such files one by one would break the whole, so a [`CompoundPlanner`] takes them over.
//! It speaks in paths as they are now. If the revert also moves a directory above them, they travel with it.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::history::History;
use crate::opcode::{Process, RelPath, Seq};
use crate::store::index::NodeVersion;

/// Each is asked once for each revert.
pub(crate) trait CompoundPlanner {
    /// One plan for each whole that the revert concerns. It changes nothing.
    fn plan(&self, scene: &Scene<'_>) -> Result<Vec<CompoundPlan>>;
}

/// What a compound planner has to go on.
pub(crate) struct Scene<'a> {
    /// It has the directory exactly as it is: `history.seq` is the present.
    pub history: &'a History,
    /// The directory itself, only to be read.
    pub dir: &'a std::path::Path,
    pub goal: Goal<'a>,
}

/// What is being reverted.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    /// Undo or redo: take the selected changes out of the present, and keep all others.
    TakeBack {
        /// What the selected changes did to each path.
        touched: &'a Touched,
        /// The opcodes that are selected. Every other one is someone else's.
        selected: &'a BTreeSet<Seq>,
        /// The moment just before the first of them.
        since: Seq,
    },
    /// Make `paths`, and all below them, as they were at `at`.
    Restore { at: Seq, paths: &'a [RelPath], git: GitDirs },
}

/// Whether a restore changes Git directories.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GitDirs {
    Restore,
    /// `--no-git`: each is to be claimed, and left as it is.
    LeaveAlone,
}

/// Paths, each with its stretches, oldest first. A path follows the directories above it to where
/// they are now, so renaming a directory touches only its own two names.
pub(crate) type Touched = BTreeMap<RelPath, Vec<Stretch>>;

/// What a path held before and after a stretch of time in which only selected opcodes changed it.
/// Between two stretches, and after the last, any difference is someone else's.
#[derive(Clone, Debug)]
pub(crate) struct Stretch {
    /// Its first opcode.
    pub first: Seq,
    /// Its last opcode.
    pub last: Seq,
    pub before: Option<NodeVersion>,
    pub after: Option<NodeVersion>,
}

impl Scene<'_> {
    /// Who made the last change to `path` that is not being taken back, to be named in a [`Conflict`].
    pub(crate) fn last_other_author(&self, path: &RelPath) -> Result<Option<Process>> {
        let mut author = None;
        self.history.log(path, Seq::ZERO, |save| {
            if matches!(self.goal, Goal::TakeBack { selected, .. } if selected.contains(&save.seq)) {
                return Ok(true);
            }
            author = Some(save.process);
            Ok(false)
        })?;
        Ok(author)
    }
}

/// What is to become of one whole, such as one repository.
#[derive(Debug, Default)]
pub(crate) struct CompoundPlan {
    /// The generic planner leaves these paths, and all below them, as they are now: it neither
    /// changes what is there, nor brings back what is not.
    pub claims: Vec<RelPath>,
    /// Carried out in this order, so that the whole is sound after each one. Missing directories are made.
    pub edits: Vec<Edit>,
    /// With any, the revert is refused; `--partial` leaves out all of `edits`, and `--force` carries them out.
    pub conflicts: Vec<Conflict>,
    /// Lines for the report, such as "branch main goes back to 1a2b3c4". Users' text in them is escaped.
    pub notes: Vec<String>,
}

/// What one claimed path is to hold. One that holds it already is passed over.
#[derive(Debug)]
pub(crate) struct Edit {
    pub path: RelPath,
    pub wanted: Wanted,
}

#[derive(Clone, Debug)]
pub(crate) enum Wanted {
    /// A directory goes only if it is empty by then.
    Absent,
    /// A file, symlink or directory (without what it held) as history has it.
    Version(NodeVersion),
    /// A file with content that is in no version.
    Bytes { bytes: Vec<u8>, mode: u32 },
}

/// A reason not to change a path.
#[derive(Clone, Debug)]
pub struct Conflict {
    pub path: RelPath,
    /// What stands in the way, as in "the same lines were changed".
    pub reason: String,
    /// Who is involved, if that is known.
    pub who: Option<Process>,
    /// What the user can do about it, if there is more to say than `--force` and `--partial`.
    pub way_on: Option<String>,
}
