//! Going back: restore, undo, redo and replay.

mod apply;
mod globs;
mod reply;
mod restore;
mod site;
mod undo;

use std::path::PathBuf;

pub(crate) use apply::{ApplyReply, apply};
pub(crate) use reply::{PathChange, Reverted};
pub(crate) use restore::{RestoreRequest, restore};
pub(crate) use site::Effect;
pub(crate) use undo::{Changes, RedoRequest, UndoOptions, UndoRequest, redo, undo};

use super::invocation::{Invocation, Notice};
use super::recorded::Recorded;
use crate::beneath::Root;
use crate::history::{History, Moments, SaveCursor, Scope};
use crate::opcode::Seq;
pub(crate) use crate::revert::compound::GitDirs;
use crate::revert::{Destination, SystemCalls};
pub(crate) use crate::revert::{OnConflict, Question};
use crate::store::index::{ROOT, SaveKind};
use crate::{Context, Error, ErrorKind, Result, text};

pub(crate) struct ReplayRequest {
    /// A new or empty directory.
    pub destination: PathBuf,
    /// A REV.
    pub at: String,
}

/// Writes the tree of some moment into a new directory, with its recorded metadata.
pub(crate) fn replay(invocation: &Invocation, request: &ReplayRequest) -> Result<()> {
    let recorded = Recorded::here(invocation)?;
    let history = recorded.history()?;
    let mut seq = Moments::of(&history).moment(&request.at)?;
    if let Some(last) = last_moment_with_files(&history, seq)? {
        let cause = format!("the directory was empty at {seq}, because everything in it had been deleted");
        let mut warning = format!("{cause}; --at {last} is the moment before that");
        // Whoever replays a directory that is gone wants its files.
        if request.at == "now" && !recorded.top.exists() {
            warning = format!("{cause}, so this is the moment before that, {last}");
            seq = last;
        }
        invocation.notify(Notice::Warning(warning));
    }
    let _ongoing = invocation.working("writing files");
    let plan = crate::revert::replay(&history, seq)?;
    let destination = invocation.resolve_or_own(&request.destination)?;
    std::fs::create_dir_all(&destination).cannot("create", &destination)?;
    if destination.read_dir().cannot("read", &destination)?.next().is_some() {
        return Err(Error::of(ErrorKind::Invalid, format!("{} is not empty", text::path(&destination)))
            .hint("give a new directory; `everfs restore` changes the recorded one"));
    }
    let root = Root::open(&destination).cannot("open", &destination)?;
    plan.apply(&history, &root, &SystemCalls(&root), Destination::Empty)
}

/// If the directory is empty at `seq`, the moment before the deletions that emptied it.
fn last_moment_with_files(history: &History, seq: Seq) -> Result<Option<Seq>> {
    if !history.index.children(ROOT, seq)?.is_empty() {
        return Ok(None);
    }
    let mut first_deletion = None;
    let mut cursor = SaveCursor::new(history, &Scope::of([]), Seq::ZERO, seq)?;
    while let Some(save) = cursor.next(history)? {
        match save.kind {
            SaveKind::Delete => first_deletion = Some(save.seq),
            SaveKind::Metadata => {}
            _ => break,
        }
    }
    first_deletion.map(|first| Moments::of(history).kept_at(first.previous())).transpose()
}
