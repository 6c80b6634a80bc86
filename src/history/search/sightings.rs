//! Follows the matching lines of one path from version to version.

use std::ops::{Range, RangeInclusive};

use rustc_hash::FxHashMap;

use super::scanner::{LineStart, MatchedLine};
use crate::opcode::Seq;

/// One distinct line of one path.
#[derive(Clone, Debug)]
pub(crate) struct Sighting {
    /// Without its ending.
    pub text: Vec<u8>,
    /// Its place in the last version that has it, from 1.
    pub line: u64,
    /// The first moment that has it, of those at which a save was complete.
    pub first_seq: Seq,
    /// The last moment that has it.
    pub last_seq: Seq,
}

struct Tracked {
    sighting: Sighting,
    /// Whether one of its moments is among those asked for.
    is_in_window: bool,
    /// While the latest version has it, since when all versions have.
    unbroken_since: Option<Seq>,
}

pub(super) struct Sightings {
    window: RangeInclusive<Seq>,
    places: FxHashMap<Vec<u8>, usize>,
    tracked: Vec<Tracked>,
    /// The places of the lines that the latest version has, in the order of that version.
    held: Vec<usize>,
    /// The last moment of the latest version.
    latest: Seq,
}

impl Sightings {
    pub(super) fn new(window: RangeInclusive<Seq>) -> Self {
        Self { window, places: FxHashMap::default(), tracked: Vec::new(), held: Vec::new(), latest: Seq::ZERO }
    }

    /// Takes in the next version. It has `lines` from `start` on, and before that those of the version before.
    pub(super) fn add(&mut self, moments: Range<Seq>, start: LineStart, lines: &[MatchedLine]) {
        self.release_from(start.number);
        self.latest = moments.end.previous();
        for line in lines {
            let place = self.place_of(line, moments.start);
            let tracked = &mut self.tracked[place];
            if tracked.unbroken_since.is_none() {
                tracked.unbroken_since = Some(moments.start);
                tracked.sighting.line = line.number;
                self.held.push(place);
            }
        }
    }

    fn place_of(&mut self, line: &MatchedLine, seq: Seq) -> usize {
        if let Some(&place) = self.places.get(&line.text) {
            return place;
        }
        let sighting = Sighting { text: line.text.clone(), line: line.number, first_seq: seq, last_seq: seq };
        self.places.insert(line.text.clone(), self.tracked.len());
        self.tracked.push(Tracked { sighting, is_in_window: false, unbroken_since: None });
        self.tracked.len() - 1
    }

    /// Ends, with the latest version, the stay of its lines from `number` on.
    fn release_from(&mut self, number: u64) {
        while let Some(place) = self.held.pop_if(|place| self.tracked[*place].sighting.line >= number) {
            let tracked = &mut self.tracked[place];
            let since = tracked.unbroken_since.take().unwrap_or(self.latest);
            tracked.sighting.last_seq = self.latest;
            tracked.is_in_window |= since <= *self.window.end() && self.latest >= *self.window.start();
        }
    }

    /// Those that went last come first, and lines that went together are in their order.
    pub(super) fn finish(mut self) -> Vec<Sighting> {
        self.release_from(0);
        let wanted = self.tracked.into_iter().filter(|tracked| tracked.is_in_window);
        let mut sightings: Vec<Sighting> = wanted.map(|tracked| tracked.sighting).collect();
        sightings.sort_by_key(|sighting| (std::cmp::Reverse(sighting.last_seq), sighting.line));
        sightings
    }
}
