//! Who has changed the ignore rules, and which runs such a change has to wait for.

use std::collections::{BTreeMap, BTreeSet};

use crate::opcode::{Operation, Process, RelPath, RunId, rules};
use crate::store::ledger::{Ledger, LedgerNode};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RuleAuthor {
    Run(RunId),
    /// A process that belongs to no run.
    Other,
    /// It may have been any run that is going on.
    Unsure,
}

impl RuleAuthor {
    fn of(process: &Process) -> Self {
        match process.run {
            Some(run) => Self::Run(run),
            None if process.pid == 0 || process.name == Process::UNKNOWN => Self::Unsure,
            None => Self::Other,
        }
    }
}

/// The recorded changes to rules that have not been looked at yet.
#[derive(Default)]
pub(crate) struct RuleChanges {
    /// Of `.everfsignore`.
    pub file_authors: BTreeSet<RuleAuthor>,
    /// The directories in which a tag may have come or gone.
    pub tagged_dirs: Vec<(RelPath, RuleAuthor)>,
}

impl RuleChanges {
    pub(crate) fn note(&mut self, process: &Process, op: &Operation) {
        for step in op.steps() {
            self.note_path(process, step.path());
            if let Some(old_path) = step.renamed_from() {
                self.note_path(process, old_path);
            }
        }
    }

    fn note_path(&mut self, process: &Process, path: &RelPath) {
        if path.as_bytes() == rules::FILE {
            self.file_authors.insert(RuleAuthor::of(process));
        } else if rules::TAGS.contains(&path.name()) {
            self.tagged_dirs.push((path.parent(), RuleAuthor::of(process)));
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct RunStart {
    pub outer: Option<RunId>,
    /// Nodes with a higher id are younger than the run.
    pub last_node: LedgerNode,
}

/// The runs that have a process left, with their starts if this daemon saw them.
#[derive(Default)]
pub(crate) struct RunsGoingOn(BTreeMap<RunId, Option<RunStart>>);

impl RunsGoingOn {
    pub(crate) fn add(&mut self, run: RunId, start: RunStart) {
        self.0.insert(run, Some(start));
    }

    /// Returns whether any has ended.
    pub(crate) fn become_these(&mut self, runs: &BTreeSet<RunId>) -> bool {
        let before = self.0.len();
        self.0.retain(|run, _| runs.contains(run));
        let has_any_ended = self.0.len() < before;
        for &run in runs {
            self.0.entry(run).or_default();
        }
        has_any_ended
    }

    pub(crate) fn includes_any(&self, runs: &BTreeSet<RunId>) -> bool {
        runs.iter().any(|run| self.0.contains_key(run))
    }

    /// The runs whose undo would take back a change by `author`.
    pub(crate) fn answering_for(&self, author: RuleAuthor) -> BTreeSet<RunId> {
        match author {
            RuleAuthor::Other => BTreeSet::new(),
            RuleAuthor::Unsure => self.0.keys().copied().collect(),
            RuleAuthor::Run(run) => std::iter::successors(Some(run), |&run| self.start_of(run)?.outer).collect(),
        }
    }

    /// Whether `run` made the node at `path`, and nobody else has written it last.
    pub(crate) fn has_made(&self, run: RunId, ledger: &Ledger, path: &RelPath) -> bool {
        let is_younger = self.start_of(run).is_some_and(|start| ledger.id(path) > Some(start.last_node));
        let writer = ledger.get(path).and_then(|known| known.writer.as_ref());
        is_younger && writer.is_some_and(|writer| writer.run == Some(run))
    }

    fn start_of(&self, run: RunId) -> Option<RunStart> {
        *self.0.get(&run)?
    }
}
