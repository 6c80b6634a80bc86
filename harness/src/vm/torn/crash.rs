//! What a disk with a cache may hold after losing power: all that was flushed, and any part of the rest.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::log::{Entry, SECTOR, Write};
use super::progress::{Progress, Stage};

/// The power goes just after the entries in `cached` were handed to the disk. All before them are durable.
#[derive(Clone, Debug)]
pub(super) struct Cut {
    pub cached: Range<usize>,
    pub progress: Progress,
}

/// One way in which a cut can turn out.
pub(super) struct CrashState {
    pub cut: Cut,
    /// Decides what becomes of the cached writes.
    pub seed: u64,
}

/// For each stage, the cuts after each of its writes. They are grouped by the flush that they follow.
fn cuts_by_stage(entries: &[Entry<'_>]) -> BTreeMap<Stage, Vec<Vec<Cut>>> {
    let mut stages: BTreeMap<Stage, Vec<Vec<Cut>>> = BTreeMap::new();
    let mut flushed = 0;
    let mut latest = None;
    for (index, entry) in entries.iter().enumerate() {
        let Entry::Write(write) = entry else {
            flushed = index + 1;
            continue;
        };
        latest = Progress::told_by(*write).or(latest);
        let Some(progress) = latest else { continue };
        let cut = Cut { cached: flushed..index + 1, progress };
        let groups = stages.entry(progress.stage).or_default();
        match groups.last_mut() {
            Some(group) if group[0].cached.start == flushed => group.push(cut),
            _ => groups.push(vec![cut]),
        }
    }
    stages
}

/// Chooses `count` states, as many for each stage, in the order of the log. No stretch between two flushes gets a second
/// state before each has one. `None` if the log lacks a stage.
pub(super) fn choose(entries: &[Entry<'_>], stages: &[Stage], count: usize, seed: u64) -> Option<Vec<CrashState>> {
    let mut random = Rng::with_seed(seed);
    let mut cuts = cuts_by_stage(entries);
    let mut states = Vec::new();
    for (turn, stage) in stages.iter().enumerate() {
        let groups = cuts.get_mut(stage)?;
        random.shuffle(groups);
        let share = (count + stages.len() - 1 - turn) / stages.len();
        for group in groups.iter().cycle().take(share) {
            // The last cut before a flush has the most promised and the most at stake.
            let index = if random.bool() { group.len() - 1 } else { random.usize(..group.len()) };
            states.push(CrashState { cut: group[index].clone(), seed: random.u64(..) });
        }
    }
    states.sort_by_key(|state| state.cut.cached.end);
    Some(states)
}

impl CrashState {
    /// The parts of the cached writes that reach the disk, in the order in which they do.
    pub(super) fn survivors<'a>(&self, entries: &[Entry<'a>]) -> Vec<Write<'a>> {
        let mut random = Rng::with_seed(self.seed);
        // From a cache that loses everything to one that loses little.
        let percent_lost = [100, 70, 30, 5][random.usize(..4)];
        let mut survivors = Vec::new();
        for entry in &entries[self.cut.cached.clone()] {
            let Entry::Write(write) = *entry else { continue };
            if random.u8(..100) < percent_lost {
                continue;
            }
            let is_torn = random.u8(..3) == 0;
            if !is_torn {
                survivors.push(write);
                continue;
            }
            for (index, data) in write.data.chunks(SECTOR).enumerate() {
                if random.bool() {
                    survivors.push(Write { offset: write.offset + (index * SECTOR) as u64, data });
                }
            }
        }
        random.shuffle(&mut survivors);
        survivors
    }
}

#[cfg(test)]
mod tests {
    use super::super::progress::OFFSET;
    use super::*;

    fn write(offset: u64, data: &[u8]) -> Entry<'_> {
        Entry::Write(Write { offset, data })
    }

    #[test]
    fn only_writes_since_the_last_flush_are_lost_torn_and_reordered() {
        let page = [7; 8 * SECTOR];
        let entries =
            [write(0, &page), Entry::Flush, write(OFFSET, b"undo 0\n"), write(4096, &page), write(8192, &page)];
        let states = choose(&entries, &[Stage::Undo], 200, 1).unwrap();
        assert!(states.iter().all(|state| state.cut.cached.start == 2));

        let outcomes: Vec<_> = states.iter().map(|state| state.survivors(&entries)).collect();
        let whole = |outcome: &[Write<'_>]| -> Vec<u64> {
            outcome.iter().filter(|write| write.data == page).map(|write| write.offset).collect()
        };
        for wanted in [&[][..], &[8192], &[4096, 8192], &[8192, 4096]] {
            assert!(outcomes.iter().any(|outcome| whole(outcome) == wanted), "never {wanted:?}");
        }
        assert!(outcomes.iter().flatten().any(|write| write.data.len() == SECTOR), "nothing is torn");
    }

    #[test]
    fn a_stage_that_the_guest_never_reached_cannot_be_tested() {
        assert!(choose(&[write(OFFSET, b"undo 0\n")], &[Stage::Prune], 1, 1).is_none());
    }
}
