//! Going back: restore, undo, redo and replay.

mod reply;
mod restore;
mod site;
mod undo;

use std::path::PathBuf;

pub(crate) use reply::{PathChange, Reverted};
pub(super) use restore::restore_seq;
pub(crate) use restore::{RestoreRequest, restore};
pub(crate) use site::Effect;
pub(crate) use undo::{Changes, RedoRequest, UndoOptions, UndoRequest, redo, undo};

use super::invocation::Invocation;
use super::recorded::Recorded;
use crate::beneath::Root;
use crate::history::Moments;
pub(crate) use crate::revert::compound::GitDirs;
use crate::revert::{Destination, SystemCalls};
pub(crate) use crate::revert::{OnConflict, Question};
use crate::{Context, Error, ErrorKind, Result, text};

pub(crate) struct ReplayRequest {
    /// A new or empty directory.
    pub destination: PathBuf,
    /// A REV.
    pub at: String,
}

/// Writes the tree of some moment into a new directory, with its recorded metadata.
pub(crate) fn replay(invocation: &Invocation, request: &ReplayRequest) -> Result<()> {
    let history = Recorded::here(invocation)?.history()?;
    let plan = crate::revert::replay(&history, Moments::of(&history).moment(&request.at)?)?;
    let destination = invocation.resolve_or_own(&request.destination)?;
    std::fs::create_dir_all(&destination).cannot("create", &destination)?;
    if destination.read_dir().cannot("read", &destination)?.next().is_some() {
        return Err(Error::of(ErrorKind::Invalid, format!("{} is not empty", text::path(&destination)))
            .hint("give a new directory; `everfs restore` changes the recorded one"));
    }
    let root = Root::open(&destination).cannot("open", &destination)?;
    plan.apply(&history, &root, &SystemCalls(&root), Destination::Empty)
}
