//! How old each moment is at the least, whatever the clock has done.
//!
//! An age is the sum of the pauses between opcodes since then. Where the clock went back, nobody
//! can tell whether it was wrong before or after, so a like pause on each side is not counted.

use rustix::time::{ClockId, clock_gettime};

use super::notes::{ClockJump, UpkeepNotes};
use crate::Result;
use crate::history::History;
use crate::opcode::Seq;
use crate::store::Store;
use crate::time::Time;

const SECOND: i64 = 1_000_000_000;
pub(super) const DAY: i64 = 24 * 3600 * SECOND;
/// A longer pause may be a clock that is wrong, and counts as a day.
const LONGEST_PAUSE: i64 = 90 * DAY;
/// The clock is adjusted by less than this all the time.
const SMALLEST_JUMP: i64 = 60 * SECOND;

pub(super) struct Ages {
    /// Of every opcode, in order.
    seqs: Vec<Seq>,
    /// In nanoseconds, for each of those.
    ages: Vec<i64>,
}

impl Ages {
    pub(super) fn of(history: &History, jumps: &[ClockJump], now: i64) -> Result<Self> {
        let ops = history.index.all_ops()?;
        let seqs: Vec<Seq> = ops.iter().map(|op| op.seq).collect();
        let times: Vec<i64> = ops.iter().map(|op| op.time).chain([now]).collect();
        let mut pauses: Vec<i64> = times.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect();
        for jump in jumps {
            let first = seqs.partition_point(|&seq| seq <= jump.after).saturating_sub(1);
            discount(pauses[first..].iter_mut(), jump.nanos);
        }
        Ok(Self { seqs, ages: sum_up(pauses) })
    }

    /// Of the first opcode from `seq` on.
    pub(super) fn at(&self, seq: Seq) -> i64 {
        self.ages.get(self.seqs.partition_point(|&known| known < seq)).copied().unwrap_or(0)
    }

    /// The last moment that is at least this old.
    pub(super) fn last_older_than(&self, age: i64) -> Seq {
        let count = self.ages.partition_point(|&known| known >= age);
        self.seqs[..count].last().copied().unwrap_or(Seq::ZERO)
    }

    /// The moment after `count` opcodes.
    pub(super) fn nth_opcode(&self, count: u64) -> Seq {
        self.seqs.iter().take(count as usize).next_back().copied().unwrap_or(Seq::ZERO)
    }

    pub(super) fn opcodes_up_to(&self, seq: Seq) -> u64 {
        self.seqs.partition_point(|&known| known <= seq) as u64
    }
}

/// Turns the pause after each opcode into its age.
fn sum_up(mut pauses: Vec<i64>) -> Vec<i64> {
    for at in 0..pauses.len() {
        let back = pauses[at].saturating_neg();
        if back >= SMALLEST_JUMP {
            discount(pauses[..at].iter_mut().rev(), back);
            discount(pauses[at..].iter_mut(), back);
        }
    }
    let mut age = 0i64;
    for pause in pauses.iter_mut().rev() {
        age = age.saturating_add(if *pause > LONGEST_PAUSE { DAY } else { (*pause).max(0) });
        *pause = age;
    }
    pauses
}

/// Takes a jump of the clock out of the first pause that is long enough to hold it.
fn discount<'a>(mut pauses: impl Iterator<Item = &'a mut i64>, jump: i64) {
    if let Some(pause) = pauses.find(|pause| **pause >= jump / 2) {
        *pause = (*pause - jump).max(0);
    }
}

/// Notices when the clock is set forward, by comparing it with the time since boot.
pub(super) struct ClockWatch {
    /// When the machine was booted, by the clock as it last stood.
    boot_time: i64,
    /// The last opcode that is known to have been made by that clock.
    seq: Seq,
}

impl ClockWatch {
    pub(super) fn new(seq: Seq) -> Self {
        let since_boot = clock_gettime(ClockId::Boottime);
        let since_boot = Time { secs: since_boot.tv_sec, nanos: since_boot.tv_nsec as u32 };
        Self { boot_time: Time::now().as_nanos().saturating_sub(since_boot.as_nanos()), seq }
    }

    /// Notes in the store a jump forward since the last call. `seq` is the last opcode so far.
    pub(super) fn note_jump(&mut self, store: &Store, seq: Seq) -> Result<()> {
        let now = Self::new(seq);
        let nanos = now.boot_time.saturating_sub(self.boot_time);
        if nanos >= SMALLEST_JUMP {
            UpkeepNotes::change(store, |notes| notes.clock_jumps.push(ClockJump { after: self.seq, nanos }))?;
        }
        *self = now;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ages(pauses: &[i64]) -> Vec<i64> {
        sum_up(pauses.iter().map(|days| days * DAY).collect()).iter().map(|age| age / DAY).collect()
    }

    #[test]
    fn a_clock_that_was_wrong_for_a_while_adds_no_age() {
        assert_eq!(ages(&[1, -30, 1, 31, 1]), [4, 3, 3, 2, 1]);
        assert_eq!(ages(&[1, 31, 1, -30, 1]), [4, 3, 2, 1, 1]);
    }

    #[test]
    fn a_holiday_counts_and_a_leap_of_years_does_not() {
        assert_eq!(ages(&[1, 30, 1]), [32, 31, 1]);
        assert_eq!(ages(&[1, 1, 4000]), [3, 2, 1]);
    }
}
