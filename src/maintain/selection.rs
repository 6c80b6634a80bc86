//! Chooses the versions to thin out: first of the paths that take the space, and more of the old than of the new.

use std::collections::{BTreeMap, BinaryHeap};

use serde::{Deserialize, Serialize};

use super::survey::{PastVersion, PathVersions};
use crate::opcode::RelPath;

/// The least distance between two versions that stay, as a multiple of their age. A path goes
/// through these in turn, and at the last nothing stays.
const SPACINGS: [f64; 7] = [1.0 / 256.0, 1.0 / 64.0, 1.0 / 16.0, 0.25, 1.0, 4.0, f64::INFINITY];
/// Versions are spared when all that are left make up less than one part in this many of what is wanted.
const NEGLIGIBLE: u64 = 20;

/// What thinning takes of one path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ThinnedPath {
    pub path: RelPath,
    pub versions: u64,
    /// An estimate.
    pub bytes: u64,
    /// The last version of a deleted file is among them.
    pub loses_last: bool,
}

#[derive(Clone, Default)]
pub(super) struct PruneChoice {
    pub taken: BTreeMap<RelPath, Vec<PastVersion>>,
    /// What they are expected to free.
    pub bytes: u64,
}

impl PruneChoice {
    /// Takes of `candidates` until `wanted` bytes are reached in all.
    pub(super) fn thin(&mut self, mut candidates: Vec<PathVersions>, wanted: u64) {
        let mut left: u64 = candidates.iter().map(weight).sum();
        let mut levels = vec![0; candidates.len()];
        let mut heaviest: BinaryHeap<(u64, usize)> = candidates.iter().map(weight).zip(0..).collect();
        while let Some((before, at)) = heaviest.pop() {
            if self.bytes >= wanted || left <= (wanted - self.bytes) / NEGLIGIBLE {
                return;
            }
            self.space_out(&mut candidates[at], SPACINGS[levels[at]], wanted);
            let after = weight(&candidates[at]);
            left -= before - after;
            levels[at] += 1;
            if after > 0 && levels[at] < SPACINGS.len() {
                heaviest.push((after, at));
            }
        }
    }

    /// Going from the oldest on keeps what an earlier thinning has kept, as far as possible.
    fn space_out(&mut self, candidate: &mut PathVersions, spacing: f64, wanted: u64) {
        let mut last_kept = None;
        for version in std::mem::take(&mut candidate.versions) {
            let is_crowded = match last_kept {
                _ if spacing.is_infinite() => true,
                Some(age) => ((age - version.age) as f64) <= version.age as f64 * spacing,
                None => false,
            };
            if is_crowded && self.bytes < wanted && version.frees > 0 {
                self.bytes += version.frees;
                self.taken.entry(candidate.path.clone()).or_default().push(version);
            } else {
                last_kept = Some(version.age);
                candidate.versions.push(version);
            }
        }
    }

    /// Largest first.
    pub(super) fn summary(&self) -> Vec<ThinnedPath> {
        let summed = self.taken.iter().map(|(path, versions)| ThinnedPath {
            path: path.clone(),
            versions: versions.len() as u64,
            bytes: versions.iter().map(|version| version.frees).sum(),
            loses_last: versions.iter().any(|version| version.is_last),
        });
        let mut paths: Vec<ThinnedPath> = summed.collect();
        paths.sort_by_key(|thinned| std::cmp::Reverse(thinned.bytes));
        paths
    }
}

/// What all the versions of a path would free.
pub(super) fn weight(candidate: &PathVersions) -> u64 {
    candidate.versions.iter().map(|version| version.frees).sum()
}
