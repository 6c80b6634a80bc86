//! Listing what happened: saves for people, opcodes for a closer look.

use std::path::PathBuf;

use super::arguments::{Arguments, ScopeAndRevs, Stretch};
use super::diff;
use super::feed::{Feed, Query};
pub(crate) use super::feed::{Fold, Folding, LogItem, LoggedSave, SaveFilter};
use super::invocation::{Invocation, Notice};
use super::recorded::Recorded;
use crate::history::History;
pub(crate) use crate::history::Run;
use crate::history::search::{Counter, Pattern, Wanted};
use crate::opcode::{Event, Operation, Record, RunId};
use crate::{Error, ErrorKind, Result, text};

#[derive(Default)]
pub(crate) struct LogRequest {
    /// Files, directories or globs, which may have been deleted. Without any, everything. A REV among them stands for
    /// `since`, and then `until`.
    pub paths: Vec<PathBuf>,
    /// REVs.
    pub since: Option<String>,
    pub until: Option<String>,
    pub selection: SaveFilter,
    /// The name of a program.
    pub process: Option<String>,
    pub run: Option<RunId>,
    /// Only the saves that change how often a file has this text.
    pub changing: Option<String>,
    pub with_patches: bool,
    /// Also the renames of other paths that explain why one of `paths` came or went.
    pub with_moves: bool,
    pub folding: Folding,
    /// The most items to list.
    pub limit: Option<u64>,
    pub marks: Marks,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Marks {
    #[default]
    LeftOut,
    /// They stand between the saves, and count towards the limit.
    Listed,
}

#[derive(Debug, Default)]
pub(crate) struct LogReply {
    pub listed: u64,
    /// How many saves of editors' scratch files were left out on the way.
    pub scratch_saves: u64,
}

/// Visits saves, newest first and following renames.
pub(crate) fn saves(
    invocation: &Invocation,
    request: &LogRequest,
    mut visit: impl FnMut(LogItem) -> Result<()>,
) -> Result<LogReply> {
    let counter = request.changing.as_deref().map(counter_of).transpose()?;
    let arguments = Arguments::read(invocation, &request.paths)?;
    let history = &arguments.history;
    let ScopeAndRevs { scope, revs } = arguments.scope_and_revs()?;
    let stretch = Stretch { start: request.since.clone(), end: request.until.clone() }.filled_from(revs)?;
    let (since, until) = stretch.bounds(history)?.into_inner();
    // These are about single files, which a burst would hide.
    let is_of_files = request.with_patches || counter.is_some() || request.selection == SaveFilter::Deleted;
    let folding = if is_of_files { request.folding.min(Folding::Noise) } else { request.folding };
    let query = Query {
        since,
        until,
        selection: request.selection,
        process: request.process.clone(),
        run: request.run,
        with_moves: request.with_moves,
        ..Query::everything_in(scope, folding)
    };
    let mut feed = Feed::new(history, query, counter)?;
    let meter = invocation.metered("reading history", until.0 - since.0);
    let mut turns = TurnNames::default();
    let mut listed = 0;
    let mut has_more = true;
    while listed < request.limit.unwrap_or(u64::MAX) {
        match feed.take() {
            Some(LogItem::Mark(_)) if request.marks == Marks::LeftOut => {}
            Some(mut item) => {
                if let LogItem::Save(logged @ LoggedSave { fold: None, .. }) = &mut item
                    && request.with_patches
                {
                    logged.patch = diff::of_save(history, &logged.save)?;
                }
                if let LogItem::Save(logged) = &mut item {
                    logged.turn = turns.worth_naming(history, logged.save.process.run)?;
                }
                visit(item)?;
                listed += 1;
            }
            None if has_more => {
                has_more = feed.step(history)?;
                meter.set(until.0.saturating_sub(feed.reached.0));
            }
            None => break,
        }
    }
    if feed.uncounted_saves > 0 {
        let count = text::count(feed.uncounted_saves, "save");
        let warning = format!("{count} left out, where a version has been thinned out or has too long a line");
        invocation.notify(Notice::Warning(warning));
    }
    Ok(LogReply { listed, scratch_saves: feed.scratch_saves })
}

/// Names a turn where its saves begin, and not on each of them.
#[derive(Default)]
struct TurnNames {
    /// Oldest first. They are read when the first save of a run comes.
    runs: Vec<Run>,
    last_run: Option<RunId>,
}

impl TurnNames {
    fn worth_naming(&mut self, history: &History, run: Option<RunId>) -> Result<Option<Run>> {
        let Some(id) = run.filter(|_| run != self.last_run) else { return Ok(None) };
        self.last_run = run;
        if self.runs.is_empty() {
            self.runs = history.runs()?;
        }
        let found = self.runs.binary_search_by_key(&id, |run| run.id).ok().map(|found| &self.runs[found]);
        Ok(found.filter(|run| run.turn().is_some()).cloned())
    }
}

fn counter_of(text: &str) -> Result<Counter> {
    if text.is_empty() {
        return Err(Error::of(ErrorKind::Invalid, "the text to look for is empty").hint("give a part of a line"));
    }
    Ok(Counter::new(Pattern::new(&Wanted { pattern: text.into(), is_fixed: true, ..Wanted::default() })?))
}

/// Visits the records that are opcodes, oldest first. `since` is a REV.
pub(crate) fn opcodes(
    invocation: &Invocation,
    since: Option<&str>,
    mut visit: impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let history = Recorded::here(invocation)?.history()?;
    let bounds = Stretch { start: since.map(String::from), end: None }.bounds(&history)?;
    let Some(start) = history.position_after(*bounds.start())? else { return Ok(()) };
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
