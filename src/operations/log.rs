//! Listing what happened: saves for people, opcodes for a closer look.

use std::collections::HashSet;
use std::path::PathBuf;

use super::invocation::Invocation;
use super::recorded::Recorded;
use crate::history::{History, Mark, Moments};
use crate::opcode::{Event, Operation, Record, RelPath, Seq};
use crate::store::index::Save;
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SaveFilter {
    Everything,
    /// For each file that is deleted now, the save that took it last.
    Deleted,
}

pub(crate) struct LogRequest {
    /// A file or directory, which may have been deleted. Without it, everything.
    pub path: Option<PathBuf>,
    /// A REV.
    pub since: Option<String>,
    pub selection: SaveFilter,
    /// The most saves to list.
    pub limit: Option<u64>,
}

pub(crate) enum LogItem {
    Save(LoggedSave),
    Mark(Mark),
}

pub(crate) struct LoggedSave {
    pub save: Save,
    /// The `.git` that it lies in, unless the log is of something in a `.git`. Listings for people fold these.
    pub git_dir: Option<RelPath>,
    /// With [`SaveFilter::Deleted`], the moment to which the file can be restored.
    pub last_seq: Option<Seq>,
}

impl LoggedSave {
    /// A save in the log of `top`.
    pub(super) fn new(save: Save, top: &RelPath) -> Self {
        let git_dir = if top.git_dir().is_none() { save.path.git_dir() } else { None };
        Self { save, git_dir, last_seq: None }
    }
}

pub(super) fn no_history(path: &RelPath) -> Error {
    Error::of(ErrorKind::NotFound, format!("{path} has no history"))
        .hint("check the spelling and .everfsignore; `everfs log --deleted` lists deleted files")
}

fn bound_or_start(history: &History, rev: Option<&str>) -> Result<Seq> {
    match rev {
        Some(rev) => Moments::of(history).bound(rev),
        None => Ok(Seq::ZERO),
    }
}

/// Visits saves, newest first and following renames, with the marks between them.
pub(crate) fn saves(
    invocation: &Invocation,
    request: &LogRequest,
    mut visit: impl FnMut(LogItem) -> Result<()>,
) -> Result<()> {
    let (recorded, top) = Recorded::with_path(invocation, request.path.as_deref())?;
    let history = recorded.history()?;
    let since = bound_or_start(&history, request.since.as_deref())?;
    let only_deleted = request.selection == SaveFilter::Deleted;
    let mut marks = if only_deleted { Vec::new() } else { history.marks()? };
    let mut left = request.limit.unwrap_or(u64::MAX);
    let mut listed = HashSet::new();

    let existed = history.log(&top, since, |save| {
        if left == 0 {
            return Ok(false);
        }
        if only_deleted && !history.is_still_deleted(&save, &mut listed)? {
            return Ok(true);
        }
        left -= 1;
        while let Some(mark) = marks.pop_if(|mark| mark.seq >= save.seq) {
            visit(LogItem::Mark(mark))?;
        }
        let mut logged = LoggedSave::new(save, &top);
        if only_deleted {
            logged.last_seq = Some(Moments::of(&history).kept_at(logged.save.seq.previous())?);
        }
        visit(LogItem::Save(logged))?;
        Ok(true)
    })?;
    if existed { Ok(()) } else { Err(no_history(&top)) }
}

/// Visits the records that are opcodes, oldest first. `since` is a REV.
pub(crate) fn opcodes(
    invocation: &Invocation,
    since: Option<&str>,
    mut visit: impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let history = Recorded::here(invocation)?.history()?;
    let Some(start) = history.position_after(bound_or_start(&history, since)?)? else { return Ok(()) };
    let mut held: Option<Record> = None;
    history.records(start, |record| {
        let Some(op) = record.op() else { return Ok(()) };
        // The opcodes that stand in for pruned history share a seq, and so take effect together.
        if let Some(Record { seq, event: Event::Op(first), .. }) = &mut held
            && *seq == record.seq
        {
            add_step(first, op.clone());
        } else if let Some(complete) = held.replace(record) {
            visit(complete)?;
        }
        Ok(())
    })?;
    match held {
        Some(last) => visit(last),
        None => Ok(()),
    }
}

fn add_step(op: &mut Operation, step: Operation) {
    match op {
        Operation::Batch(steps) => steps.push(step),
        single => *single = Operation::Batch(vec![single.clone(), step]),
    }
}
