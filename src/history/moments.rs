//! Finds the moment in a history that a REV names.

use std::collections::BTreeSet;

use jiff::{Timestamp, ZonedDateTime};

use super::reader::History;
use super::rev::{Rev, SPELLINGS};
use crate::opcode::Seq;
use crate::store::index::{Mark, PrunedGap};
use crate::time::{self, Time};
use crate::{Error, ErrorKind, Result, text};

/// How many marks are suggested in place of an unknown one.
const SUGGESTED_MARKS: usize = 10;

/// An opcode this long before a time shows that the clock may have passed through that time.
const NEAR_NANOS: i64 = 24 * 3600 * 1_000_000_000;

/// The moments of one history: which there are, and which have been pruned.
#[derive(Clone, Copy)]
pub struct Moments<'a> {
    history: &'a History,
}

impl<'a> Moments<'a> {
    pub fn of(history: &'a History) -> Self {
        Self { history }
    }

    /// The seq that `rev` names, which can be read exactly.
    pub fn moment(&self, rev: &str) -> Result<Seq> {
        let shown = text::escape(rev.as_bytes());
        let parsed = self.parse(rev)?;
        let seq = self.locate(&parsed, &shown)?;
        match parsed {
            Rev::Time(time) if self.is_before_history(time) => {
                // If the beginning is gone, history may well have reached back that far.
                self.check_kept(Seq::ZERO.next(), &shown)?;
                return Err(self.before_history(&shown));
            }
            // A time after a kept moment may still be before the next opcode, which is gone.
            Rev::Time(_) => self.check_kept(seq.next(), &shown)?,
            Rev::Now | Rev::Seq(_) | Rev::Before(_) | Rev::Mark(_) => self.check_kept(seq, &shown)?,
        }
        Ok(seq)
    }

    /// As [`Self::moment`], for a bound: it may lie before history began, or in a pruned stretch.
    pub fn bound(&self, rev: &str) -> Result<Seq> {
        self.locate(&self.parse(rev)?, &text::escape(rev.as_bytes()))
    }

    /// As [`Self::moment`], for the start of a stretch. A time before history began means its beginning.
    pub fn start(&self, rev: &str) -> Result<Seq> {
        if let Rev::Time(time) = self.parse(rev)?
            && self.is_before_history(time)
            && let Some(imported) = self.history.index.first_boundary()?
            && self.pruned_at(Seq::ZERO.next())?.is_none()
        {
            return Ok(imported);
        }
        self.moment(rev)
    }

    /// As [`Self::bound`], for the end of a stretch. A time that is still to come means now.
    pub fn end(&self, rev: &str) -> Result<Seq> {
        match self.parse(rev)? {
            Rev::Time(time) if time > Timestamp::now() => Ok(self.history.seq),
            _ => self.bound(rev),
        }
    }

    /// Whether `word` is a mark that exists, or is spelled as any other REV.
    pub fn is_rev(&self, word: &str) -> Result<bool> {
        match self.parse(word) {
            Ok(Rev::Mark(name)) => Ok(self.history.mark(&name)?.is_some()),
            parsed => Ok(parsed.is_ok()),
        }
    }

    /// A mark goes before a time in words of the same spelling.
    pub fn parse(&self, rev: &str) -> Result<Rev> {
        let now = ZonedDateTime::now();
        match Rev::parse(rev, &now)? {
            Rev::Mark(name) if self.history.mark(&name)?.is_none() => Rev::parse_without_mark(rev, &now),
            parsed => Ok(parsed),
        }
    }

    /// The moment before what `everfs log` lists as `seq`.
    fn before(&self, seq: Seq) -> Result<Seq> {
        let saves = self.history.index.saves_between(seq.previous(), seq.min(self.history.seq))?;
        let Some(save) = saves.last() else {
            return Err(Error::of(ErrorKind::NotFound, format!("there is no save {seq}"))
                .hint("`everfs log` starts each line with the number of a save"));
        };
        match self.history.burst_ending_with(save)? {
            Some(burst) if !burst.repeats_newest => self.history.moment_before(&burst.oldest),
            _ => self.history.moment_before(save),
        }
    }

    /// If `seq` has been pruned, the nearest moments before and after it that have not.
    pub fn pruned_at(&self, seq: Seq) -> Result<Option<PrunedGap>> {
        self.history.index.gap_around(seq)
    }

    /// `seq` or, if that has been pruned, the last moment before it that has not.
    pub fn kept_at(&self, seq: Seq) -> Result<Seq> {
        Ok(self.pruned_at(seq)?.map_or(seq, |gap| gap.earlier))
    }

    /// The last opcode made up to `nanos`.
    pub fn seq_at(&self, nanos: i64) -> Result<Seq> {
        let seq = self.history.index.seq_at_time(nanos)?.unwrap_or(Seq::ZERO);
        Ok(seq.min(self.history.seq))
    }

    /// As [`Self::seq_at`], unless the clock has shown that time more than once.
    fn only_seq_at(&self, nanos: i64, shown: &str) -> Result<Seq> {
        let index = &self.history.index;
        let nearest = self.seq_at(nanos)?;
        let mut readings = BTreeSet::from_iter(index.last_ops_before(nanos.saturating_sub(NEAR_NANOS), nanos)?);
        readings.retain(|&seq| seq <= self.history.seq);
        // What seems older than the beginning of history was made by a clock that had been set back.
        if readings.is_empty() && index.first_op_after(Seq::ZERO)?.is_some_and(|first| first.time > nanos) {
            readings.insert(Seq::ZERO);
        }
        readings.insert(nearest);
        if readings.len() == 1 {
            return Ok(nearest);
        }
        let seqs: Vec<String> = readings.iter().map(Seq::to_string).collect();
        let message = format!("{shown} is ambiguous: the clock was set back, so it may mean {}", seqs.join(" or "));
        Err(Error::of(ErrorKind::Invalid, message)
            .hint("give a seq or a mark; `everfs log` lists saves in their true order"))
    }

    fn locate(&self, rev: &Rev, shown: &str) -> Result<Seq> {
        let last = self.history.seq;
        match rev {
            Rev::Now => Ok(last),
            Rev::Seq(seq) if *seq <= last => Ok(*seq),
            Rev::Before(seq) => self.before(*seq),
            Rev::Seq(_) => {
                let message = format!("there is no opcode {shown} yet: the last is {last}");
                Err(Error::of(ErrorKind::NotFound, message).hint(SPELLINGS))
            }
            Rev::Time(time) if *time > Timestamp::now() => Err(in_the_future(shown)),
            Rev::Time(time) => self.only_seq_at(time.as_nanosecond().max(i64::MIN.into()) as i64, shown),
            Rev::Mark(name) => {
                let marks = self.history.marks()?;
                match marks.iter().find(|mark| mark.name == *name) {
                    Some(mark) => Ok(mark.seq),
                    None => Err(no_such_mark(shown, &marks)),
                }
            }
        }
    }

    fn check_kept(&self, seq: Seq, shown: &str) -> Result<()> {
        let Some(PrunedGap { later, .. }) = self.pruned_at(seq)? else { return Ok(()) };
        Err(Error::of(ErrorKind::NotFound, format!("{shown} has been pruned")).hint(format!(
            "the next moment that is kept is {later}; `everfs mark --list` shows the marks, which prune keeps"
        )))
    }

    fn is_before_history(&self, time: Timestamp) -> bool {
        self.history.progress.began.is_none_or(|began| time.as_nanosecond() < began.into())
    }

    fn before_history(&self, shown: &str) -> Error {
        let began = match self.history.progress.began {
            Some(began) => format!("it began at {}", time::local(began)),
            None => "it has not yet".into(),
        };
        Error::of(ErrorKind::NotFound, format!("{shown} is before history began ({began})"))
            .hint("`everfs log` shows what there is")
    }
}

fn in_the_future(shown: &str) -> Error {
    let now = time::local(Time::now().as_nanos());
    Error::of(ErrorKind::Invalid, format!("{shown} is in the future: it is now {now}"))
        .hint("a time without a date means today; `yesterday 14:05` works too")
}

fn no_such_mark(shown: &str, marks: &[Mark]) -> Error {
    let latest: Vec<String> =
        marks.iter().rev().take(SUGGESTED_MARKS).map(|mark| text::escape(mark.name.as_bytes())).collect();
    let known = if latest.is_empty() {
        "there are no marks".into()
    } else {
        format!("the latest marks are {}", latest.join(", "))
    };
    Error::of(ErrorKind::NotFound, format!("there is no mark named {shown}, nor is that a seq, an age or a time"))
        .hint(format!("{known}; {SPELLINGS}"))
}
