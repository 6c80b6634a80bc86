//! The journal of reverts: a file in the store, with an entry for each attempt at one.
//!
//! An entry is written before the attempt's first change, and says which process makes the changes.
//! So they can be told apart in history, however the attempt ends. The next attempt at the same
//! undo takes them back along with the rest, which leaves just the steps that are still missing.
//! A redo takes back nothing else. No entry holds a path, so `forget` need not look here.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use rustix::fs::FlockOperation;
use serde::{Deserialize, Serialize};

use super::apply::TEMPORARY;
use super::power_cut;
use super::selection::{Selection, family, ops_by, refuse_pruned};
use crate::disk::Disk;
use crate::history::{History, Run};
use crate::opcode::{Process, RunId, Seq};
use crate::{Context, Error, ErrorKind, Result, store};

const FILE: &str = "reverts.jsonl";

/// What is reverted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RevertSubject {
    Run(RunId),
    Save(Seq),
    Span {
        after: Seq,
        up_to: Seq,
        process: Option<String>,
    },
    /// A restore of the whole directory.
    Everything(Seq),
    /// A restore of some paths, with the moment of each.
    Paths(Vec<Seq>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    Undo,
    Redo,
    Restore,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Completion {
    /// It is going on, or has failed or been killed.
    Unfinished,
    /// It has done a part of its subject, on purpose.
    Part,
    Whole,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RevertAttempt {
    pub subject: RevertSubject,
    pub direction: Direction,
    /// A hash of the request as it was typed. An age means the same moment when that is repeated.
    pub request: String,
    /// The process that makes its changes.
    pub pid: u32,
    /// The run that this process is part of. It is known when the attempt has ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<RunId>,
    /// The boot in which it ran.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub boot: Option<String>,
    /// The moment just before them.
    pub after: Seq,
    /// A moment after them, if its end was seen.
    pub up_to: Option<Seq>,
    pub outcome: Completion,
}

/// How far a subject has been undone.
#[derive(Clone, Debug, Default)]
pub(crate) struct Standing {
    /// The attempts since it was last redone.
    attempts: Vec<RevertAttempt>,
    /// If all of it is undone, the moment from which that was done.
    pub undone_at: Option<Seq>,
}

impl Standing {
    /// Whether nothing of it is undone.
    pub(crate) fn is_untouched(&self) -> bool {
        self.attempts.is_empty()
    }

    /// Whether it was last undone for its own sake, and not along with a run around it.
    pub(crate) fn is_undone_by_itself(&self) -> bool {
        self.attempts.last().is_some_and(|last| Some(last.after) == self.undone_at)
    }

    /// Whether all of `selection` is undone. A turn or a run's orphans may have gone on since, and the undo itself may
    /// have been made from inside.
    pub(crate) fn covers(&self, history: &History, selection: &Selection) -> Result<bool> {
        let Some(undone_at) = self.undone_at else { return Ok(false) };
        let later: BTreeSet<Seq> = selection.ops.range(undone_at.next()..).copied().collect();
        Ok(later.is_empty() || later.is_subset(&self.ops(history)?))
    }

    /// The opcodes that the attempts made.
    pub(crate) fn ops(&self, history: &History) -> Result<BTreeSet<Seq>> {
        let mut ops = BTreeSet::new();
        for attempt in &self.attempts {
            refuse_pruned(history, attempt.after)?;
            ops.extend(attempt.ops(history)?);
        }
        Ok(ops)
    }
}

impl RevertAttempt {
    pub(crate) fn ops(&self, history: &History) -> Result<BTreeSet<Seq>> {
        let up_to = self.up_to.unwrap_or(Seq::MAX);
        let may_be_cut_off =
            self.outcome == Completion::Unfinished && self.boot.as_ref().is_some_and(|boot| *boot != store::boot());
        if !may_be_cut_off {
            return ops_by(history, self.after, up_to, |author| author.pid == self.pid);
        }
        // After a reboot, the same numbers soon go to other programs.
        let is_own = |author: &Process| author.pid == self.pid && author.name.starts_with("everfs");
        let mut ops = ops_by(history, self.after, up_to, is_own)?;
        ops.extend(power_cut::losses(history, &ops, up_to)?);
        Ok(ops)
    }

    /// Its own temporary files do not count.
    pub(crate) fn has_changed_a_file(&self, history: &History) -> Result<bool> {
        for seq in self.ops(history)? {
            let Some(indexed) = history.last_op(seq)? else { continue };
            if history.record(indexed.pos)?.op().is_some_and(|op| !op.path().name().starts_with(TEMPORARY)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The run that has made its changes.
    pub(crate) fn find_run(&self, history: &History) -> Result<Option<RunId>> {
        for op in history.index.ops_between(self.after, history.seq)? {
            let author = history.record(op.pos)?.process;
            if author.pid == self.pid {
                return Ok(author.run);
            }
        }
        Ok(None)
    }

    /// Whether its changes are among those of `outer`, while those that it reverts are not.
    fn is_part_of(&self, outer: &RevertSubject, runs: &[Run]) -> bool {
        let run_called = |id: RunId| runs.binary_search_by_key(&id, |run| run.id).ok().map(|found| &runs[found]);
        match outer {
            // An agent can undo the very turn that it is in.
            _ if self.subject == *outer => false,
            RevertSubject::Run(outer) => {
                std::iter::successors(self.run, |&id| run_called(id)?.outer).any(|id| id == *outer)
            }
            RevertSubject::Span { after, up_to, process } => {
                let is_of_earlier_changes = match &self.subject {
                    RevertSubject::Run(id) => run_called(*id).is_some_and(|run| run.seq < *after),
                    RevertSubject::Save(seq) => seq <= after,
                    RevertSubject::Span { after: start, .. } => start < after,
                    RevertSubject::Everything(_) | RevertSubject::Paths(_) => true,
                };
                let is_inside = *after <= self.after && self.up_to.is_some_and(|end| end <= *up_to);
                is_of_earlier_changes && is_inside && process.as_deref().is_none_or(|name| name == "everfs")
            }
            RevertSubject::Save(_) | RevertSubject::Everything(_) | RevertSubject::Paths(_) => false,
        }
    }
}

/// A line of the file is a begun attempt, or the same attempt again when it has ended.
pub(crate) struct Attempts {
    path: PathBuf,
    /// Oldest first.
    all: Vec<RevertAttempt>,
    /// Held by a process that is reverting.
    _lock: Option<File>,
}

impl Attempts {
    pub(crate) fn read(store: &Path) -> Result<Self> {
        let path = store.join(FILE);
        let text = match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
            read => read.cannot("read", &path)?,
        };
        let mut all: Vec<RevertAttempt> = Vec::new();
        // A line that a crash has torn is of an attempt that changed nothing, or only ends one.
        for attempt in
            text.split(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice::<RevertAttempt>(line).ok())
        {
            match all.last_mut() {
                Some(begun) if begun.up_to.is_none() && attempt.up_to.is_some() => *begun = attempt,
                Some(killed) if killed.up_to.is_none() => {
                    killed.up_to = Some(attempt.after);
                    all.push(attempt);
                }
                _ => all.push(attempt),
            }
        }
        Ok(Self { path, all, _lock: None })
    }

    /// The processes by which the changes of reverts are told from others.
    pub(crate) fn pids(&self) -> BTreeSet<u32> {
        self.all.iter().map(|attempt| attempt.pid).collect()
    }

    /// Waits until no other process is reverting this directory, and keeps them out until dropped.
    pub(crate) fn lock(store: &Path) -> Result<Self> {
        let path = store.join(FILE);
        let file = Disk::real().open_or_create(&path)?;
        rustix::fs::flock(&file, FlockOperation::LockExclusive).cannot("lock", &path)?;
        Ok(Self { _lock: Some(file), ..Self::read(store)? })
    }

    /// Durably notes an attempt that is about to make its first change.
    pub(crate) fn begin(&mut self, attempt: RevertAttempt) -> Result<()> {
        self.append(&attempt)?;
        if let Some(killed) = self.all.last_mut() {
            killed.up_to.get_or_insert(attempt.after);
        }
        self.all.push(attempt);
        Ok(())
    }

    /// Notes the end of the attempt that was begun last.
    pub(crate) fn end(&mut self, up_to: Seq, run: Option<RunId>, outcome: Completion) -> Result<()> {
        let Some(attempt) = self.all.last_mut() else { return Ok(()) };
        attempt.up_to = Some(up_to);
        attempt.run = run;
        attempt.outcome = outcome;
        let attempt = attempt.clone();
        self.append(&attempt)
    }

    fn append(&self, attempt: &RevertAttempt) -> Result<()> {
        use std::io::Write;
        let line = [b"\n".as_slice(), &serde_json::to_vec(attempt)?].concat();
        let mut file = File::options().append(true).open(&self.path).cannot("open", &self.path)?;
        file.write_all(&line).and_then(|()| file.sync_data()).cannot("write", &self.path)?;
        if self.all.is_empty() {
            Disk::real().sync(self.path.parent().unwrap_or(&self.path))?;
        }
        Ok(())
    }

    /// What the last attempt was about, if that was at this very request and did not finish.
    pub(crate) fn unfinished(&self, request: &str) -> Option<&RevertSubject> {
        let last = self.all.last().filter(|last| last.outcome == Completion::Unfinished && last.request == request);
        last.map(|last| &last.subject)
    }

    /// Oldest first, without those that have been taken back: by a restore of everything, or by the
    /// undo of a run or a stretch of time in which they were made.
    fn in_force(&self, runs: &[Run]) -> Vec<&RevertAttempt> {
        let mut in_force: Vec<&RevertAttempt> = Vec::new();
        // Only these few can have taken back an attempt that is part of no run.
        let mut of_stretches: Vec<&RevertAttempt> = Vec::new();
        let mut until = Seq::MAX;
        for attempt in self.all.iter().rev() {
            let later = if attempt.run.is_some() { &in_force } else { &of_stretches };
            let last_word = later
                .iter()
                .find(|later| later.outcome == Completion::Whole && attempt.is_part_of(&later.subject, runs));
            let is_taken_back = last_word.is_some_and(|later| later.direction == Direction::Undo);
            match attempt.subject {
                _ if attempt.after >= until || is_taken_back => {}
                RevertSubject::Everything(at) if attempt.outcome == Completion::Whole => until = at,
                RevertSubject::Span { .. } => {
                    of_stretches.push(attempt);
                    in_force.push(attempt);
                }
                _ => in_force.push(attempt),
            }
        }
        in_force.reverse();
        in_force
    }

    /// `runs` is every run, oldest first.
    pub(crate) fn standing(&self, subject: &RevertSubject, runs: &[Run]) -> Standing {
        let lies_in = |inner: &RevertSubject, outer: &RevertSubject| match (inner, outer) {
            (RevertSubject::Run(inner), RevertSubject::Run(outer)) => {
                inner == outer || (inner > outer && family(runs, *outer).contains(inner))
            }
            _ => inner == outer,
        };
        let mut standing = Standing::default();
        for attempt in self.in_force(runs) {
            let is_whole = attempt.outcome == Completion::Whole && lies_in(subject, &attempt.subject);
            if is_whole && attempt.direction == Direction::Redo {
                standing = Standing::default();
                continue;
            }
            if lies_in(&attempt.subject, subject) {
                standing.attempts.push(attempt.clone());
                standing.undone_at = None;
            }
            if is_whole {
                standing.undone_at = Some(attempt.after);
            }
        }
        standing
    }

    /// What was undone last, and has not been redone.
    pub(crate) fn last_undone(&self, runs: &[Run]) -> Result<RevertSubject> {
        let undos = self.in_force(runs).into_iter().rev().filter(|attempt| attempt.direction == Direction::Undo);
        let mut subjects = undos.map(|attempt| &attempt.subject);
        subjects.find(|subject| !self.standing(subject, runs).is_untouched()).cloned().ok_or_else(|| {
            Error::of(ErrorKind::NotFound, "there is no undo to take back").hint("`everfs undo --list` shows the runs")
        })
    }
}
