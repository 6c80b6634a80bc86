//! Finds the moment in a history that a REV names.

use jiff::{Timestamp, ZonedDateTime};

use super::History;
use super::rev::{Rev, SPELLINGS};
use crate::opcode::Seq;
use crate::{Error, Result, text};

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
        let parsed = Rev::parse(rev, &ZonedDateTime::now())?;
        let seq = self.locate(&parsed, &shown)?;
        let (by_time, early) = match parsed {
            Rev::Time(time) => {
                (true, self.history.progress.began.is_none_or(|began| time.as_nanosecond() < began.into()))
            }
            _ => (false, false),
        };
        // A time after a kept moment may still be before the next opcode, which is gone.
        let needed = if early {
            Seq::ZERO.next()
        } else if by_time {
            seq.next()
        } else {
            seq
        };
        if let Some((_, next)) = self.pruned_at(needed)? {
            return Err(Error::new(format!("{shown} has been pruned")).hint(format!(
                "the next moment that is kept is {next}; `everfs mark --list` shows the marks, which prune keeps"
            )));
        }
        if early {
            let began = self
                .history
                .progress
                .began
                .map_or_else(|| "it has not yet".into(), |began| format!("it began at {}", crate::time::local(began)));
            return Err(Error::new(format!("{shown} is before history began ({began})"))
                .hint("`everfs log` shows what there is"));
        }
        Ok(seq)
    }

    /// As [`Self::moment`], for a bound: it may lie before history began, or in a pruned stretch.
    pub fn bound(&self, rev: &str) -> Result<Seq> {
        self.locate(&Rev::parse(rev, &ZonedDateTime::now())?, &text::escape(rev.as_bytes()))
    }

    /// If `seq` has been pruned, the nearest moments before and after it that have not.
    pub fn pruned_at(&self, seq: Seq) -> Result<Option<(Seq, Seq)>> {
        let sql = "SELECT after, before FROM pruned WHERE after < ?1 AND before > ?1";
        self.history.index.one(sql, [seq], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// `seq` or, if that has been pruned, the last moment before it that has not.
    pub fn kept_at(&self, seq: Seq) -> Result<Seq> {
        Ok(self.pruned_at(seq)?.map_or(seq, |(earlier, _)| earlier))
    }

    /// The last opcode made up to `nanos`.
    pub fn seq_at(&self, nanos: i64) -> Result<Seq> {
        let sql = "SELECT seq FROM ops WHERE time <= ? ORDER BY time DESC, seq DESC LIMIT 1";
        Ok(self.history.index.one(sql, [nanos], |row| row.get(0))?.unwrap_or(Seq::ZERO).min(self.history.seq))
    }

    fn locate(&self, rev: &Rev, shown: &str) -> Result<Seq> {
        match rev {
            Rev::Now => Ok(self.history.seq),
            Rev::Seq(seq) if *seq <= self.history.seq => Ok(*seq),
            Rev::Seq(_) => {
                Err(Error::new(format!("there is no opcode {shown} yet: the last is {}", self.history.seq))
                    .hint(SPELLINGS))
            }
            Rev::Time(time) if *time > Timestamp::now() => Err(Error::new(format!(
                "{shown} is in the future: it is now {}",
                crate::time::local(crate::time::Time::now().as_nanos())
            ))
            .hint("a time without a date means today; `yesterday 14:05` works too")),
            Rev::Time(time) => self.seq_at(time.as_nanosecond().max(i64::MIN.into()) as i64),
            Rev::Mark(name) => {
                let marks = self.history.marks()?;
                marks.iter().find(|mark| mark.name == *name).map(|mark| mark.seq).ok_or_else(|| {
                    let latest: Vec<String> =
                        marks.iter().rev().take(10).map(|mark| text::escape(mark.name.as_bytes())).collect();
                    let known = if latest.is_empty() {
                        "there are no marks".into()
                    } else {
                        format!("the latest marks are {}", latest.join(", "))
                    };
                    Error::new(format!("there is no mark named {shown}, nor is that a seq, an age or a time"))
                        .hint(format!("{known}; {SPELLINGS}"))
                })
            }
        }
    }
}
