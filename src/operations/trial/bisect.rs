//! Finding the first save at which a command fails.

use std::collections::BTreeSet;
use std::ffi::OsString;

use nix::sys::signal::Signal;

use super::command::{Ended, Streams};
use super::exec::serve_if_daemon;
use super::stand::Stand;
use super::whole_saves::{self, WholeMoment};
use crate::history::{Act, Moments, Scope};
use crate::opcode::Seq;
use crate::operations::feed::{self, Feed, Folding, LogItem, LoggedSave, Query};
use crate::operations::invocation::Invocation;
use crate::operations::workspace::whole_moment;
use crate::{Error, ErrorKind, Result};

/// As in Git, the status by which a command says that it cannot tell.
const CANNOT_TELL: i32 = 125;

pub(crate) struct BisectRequest {
    /// A REV at which the command succeeds.
    pub good: String,
    /// A REV at which it fails. Without it, now.
    pub bad: Option<String>,
    pub command: Vec<OsString>,
    /// The saves are given as a log with this folding has them.
    pub folding: Folding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Judgement {
    Good,
    Bad,
    Skipped,
}

/// Progress, for the front end to show.
pub(crate) enum BisectStep {
    Trying {
        seq: Seq,
        /// How many saves can still be the first bad one.
        saves: usize,
        /// About how many runs are left, with this one.
        runs: u32,
    },
    Judged {
        seq: Seq,
        judgement: Judgement,
        /// The command's status, or why it was not run.
        reason: String,
    },
}

pub(crate) enum Bisected {
    Found {
        /// Newest first. There are several if no moment lies between them at which all files were whole.
        saves: Vec<LoggedSave>,
        /// The moment just before them, at which the command still succeeds.
        last_good: Seq,
    },
    /// The failure begins among these saves of Git's or an editor's own files, which are not tried one by one.
    Unsuspected { saves: Vec<LoggedSave>, last_good: Seq },
    /// The first bad save is one of these, and the moments between them were skipped.
    Undecided(Vec<LoggedSave>),
    /// With the status to exit with.
    Interrupted(i32),
}

/// Why a search ends early.
enum Stop {
    Interrupted(i32),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Search<'a> {
    stand: &'a Stand<'a>,
    request: &'a BisectRequest,
    progress: &'a dyn Fn(BisectStep),
    good: Seq,
    moments: Vec<WholeMoment>,
    /// The first bad moment is among `first..=last`.
    first: usize,
    last: usize,
    skipped: BTreeSet<usize>,
}

/// No thread may exist before this call, and afterwards the signals that would end this process are blocked.
pub(crate) fn bisect(
    invocation: &Invocation,
    request: &BisectRequest,
    progress: &dyn Fn(BisectStep),
) -> Result<Bisected> {
    serve_if_daemon()?;
    let stand = Stand::here(invocation)?;
    let bad = whole_moment(&stand.recorded, request.bad.as_deref())?;
    let history = stand.recorded.history()?;
    let good = Moments::of(&history).start(&request.good)?;
    let moments = whole_saves::between(&history, good, bad)?;
    // A database must not stay open across a fork.
    drop(history);
    let Some(last) = moments.len().checked_sub(1) else {
        let message = format!("no file was saved after the good moment, {good}, and up to the bad one, {bad}");
        return Err(Error::of(ErrorKind::Invalid, message)
            .hint("--good takes the earlier moment; `everfs log` lists the saves"));
    };
    let search = Search { stand: &stand, request, progress, good, moments, first: 0, last, skipped: BTreeSet::new() };
    match search.run() {
        Ok(bisected) => Ok(bisected),
        Err(Stop::Interrupted(status)) => Ok(Bisected::Interrupted(status)),
        Err(Stop::Failed(error)) => Err(error),
    }
}

impl Search<'_> {
    fn run(mut self) -> std::result::Result<Bisected, Stop> {
        while let Some(middle) = self.middle() {
            match self.judge(self.moments[middle].seq)? {
                Judgement::Good => self.first = middle + 1,
                Judgement::Bad => self.last = middle,
                Judgement::Skipped => _ = self.skipped.insert(middle),
            }
        }
        // The two ends were taken on trust. Each is tried only if the answer rests on it.
        let mut is_decided = self.first == self.last;
        if self.last + 1 == self.moments.len() {
            is_decided &= self.confirm(self.moments[self.last].seq, Judgement::Bad)?;
        }
        if self.first == 0 {
            is_decided &= self.confirm(self.good, Judgement::Good)?;
        }
        let last_good = self.first.checked_sub(1).map_or(self.good, |before| self.moments[before].seq);
        if is_decided && let Some(saves) = self.unsuspected_cause(last_good)? {
            return Ok(Bisected::Unsuspected { saves, last_good });
        }
        let suspects = self.moments[self.first..=self.last].iter().flat_map(|moment| &moment.acts).rev();
        let saves = suspects.map(|act| self.logged(act.clone())).collect();
        Ok(if is_decided { Bisected::Found { saves, last_good } } else { Bisected::Undecided(saves) })
    }

    /// The saves between the last good moment and the suspect, if the command already fails after those.
    fn unsuspected_cause(&self, last_good: Seq) -> std::result::Result<Option<Vec<LoggedSave>>, Stop> {
        let WholeMoment { acts, before, .. } = &self.moments[self.last];
        let all = self.listed(last_good, *before, Folding::Nothing)?;
        if all.is_empty() || (!acts.is_empty() && self.judge(*before)? != Judgement::Bad) {
            return Ok(None);
        }
        let folded = self.listed(last_good, *before, self.request.folding)?;
        Ok(Some(if folded.is_empty() { all } else { folded }))
    }

    /// What a log lists after `since`, and up to `until`.
    fn listed(&self, since: Seq, until: Seq, folding: Folding) -> Result<Vec<LoggedSave>> {
        let history = self.stand.recorded.history()?;
        let mut feed =
            Feed::new(&history, Query { since, until, ..Query::everything_in(Scope::of([]), folding) }, None)?;
        while feed.step(&history)? {}
        let mut saves = Vec::new();
        while let Some(item) = feed.take() {
            if let LogItem::Save(logged) = item {
                saves.push(logged);
            }
        }
        Ok(saves)
    }

    fn logged(&self, mut act: Act) -> LoggedSave {
        act.is_first_name &= self.request.folding != Folding::Nothing;
        feed::of_act(act)
    }

    /// The untried moment that is nearest to the middle. Half of a checkout or of a run may fail where the
    /// whole does not, so the search enters one only when it knows that the fault lies in it.
    fn middle(&self) -> Option<usize> {
        let middle = self.first.midpoint(self.last);
        let untried = (self.first..self.last).filter(|at| !self.skipped.contains(at));
        untried.min_by_key(|&at| (self.moments[at].is_amid_work, at.abs_diff(middle)))
    }

    /// Returns `false` if the command cannot tell.
    fn confirm(&self, seq: Seq, expected: Judgement) -> std::result::Result<bool, Stop> {
        let (message, hint) = match self.judge(seq)? {
            Judgement::Skipped => return Ok(false),
            judgement if judgement == expected => return Ok(true),
            Judgement::Good => {
                ("succeeds at the bad moment", "the cause may lie in what is not recorded, or outside the directory")
            }
            Judgement::Bad => {
                ("fails at the good moment too", "give an earlier --good, and see that the command itself is right")
            }
        };
        let error = Error::of(ErrorKind::Invalid, format!("the command {message}"));
        Err(error.hint(format!("{hint}; `everfs exec --at {seq} -- CMD` tries that moment")).into())
    }

    fn judge(&self, seq: Seq) -> std::result::Result<Judgement, Stop> {
        let left = &self.moments[self.first..=self.last];
        let runs = left.len().next_power_of_two().ilog2().max(1);
        (self.progress)(BisectStep::Trying { seq, saves: left.iter().map(|moment| moment.acts.len()).sum(), runs });
        let tried = self.check_kept(seq).and_then(|()| self.stand.try_at(seq, &self.request.command, Streams::Aside));
        let (judgement, reason) = match tried {
            Ok(ended) => (judgement_of(&ended)?, format!("status {}", ended.status)),
            Err(error) if error.kind == ErrorKind::NotFound => (Judgement::Skipped, error.message),
            Err(error) => return Err(error.into()),
        };
        (self.progress)(BisectStep::Judged { seq, judgement, reason });
        Ok(judgement)
    }

    /// Fails with `NotFound` if pruning has taken the moment, or a file of it.
    fn check_kept(&self, seq: Seq) -> Result<()> {
        let history = self.stand.recorded.history()?;
        Moments::of(&history).moment(&seq.to_string())?;
        history.check_moment_whole(seq)
    }
}

fn judgement_of(ended: &Ended) -> std::result::Result<Judgement, Stop> {
    if let Some(signal) = ended.interruption {
        return Err(Stop::Interrupted(128 + signal as i32));
    }
    // A crash is a failure. But a command that someone has ended says nothing of the files.
    let stopped_by = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGKILL];
    match ended.status {
        0 => Ok(Judgement::Good),
        CANNOT_TELL => Ok(Judgement::Skipped),
        status if stopped_by.iter().any(|&signal| status == 128 + signal as i32) => Err(Stop::Interrupted(status)),
        _ => Ok(Judgement::Bad),
    }
}
