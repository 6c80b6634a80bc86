//! Lists the versions that each path has had, with what thinning each one out would free.

use std::collections::BTreeMap;

use super::ages::Ages;
use super::costs::Costs;
use crate::Result;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, Save, SaveKind, SaveOrder};

/// About what an opcode takes in the journal and the index, apart from its content.
pub(super) const OPCODE_BYTES: u64 = 350;
/// A file that is made again within this time was being saved, and not deleted.
const REMADE_WITHIN_NANOS: i64 = 60 * 1_000_000_000;

/// Content that a file had for a while, and has no longer.
#[derive(Clone, Copy)]
pub(super) struct PastVersion {
    pub node: HistoryNode,
    /// The end of the node's save before it. The changes after that made this version.
    pub after: Seq,
    /// The first moment that has it.
    pub seq: Seq,
    /// The first moment that no longer has it.
    pub until: Seq,
    /// Since `until`, in nanoseconds.
    pub age: i64,
    pub frees: u64,
    /// It is what a deleted file held last.
    pub is_last: bool,
}

pub(super) struct PathVersions {
    pub path: RelPath,
    /// Oldest first.
    pub versions: Vec<PastVersion>,
}

/// A save that changed content.
struct ContentSave {
    seq: Seq,
    size: u64,
    written: u64,
    is_thinned: bool,
}

struct FileLife {
    node: HistoryNode,
    /// The last that it had.
    path: RelPath,
    /// Whether its last save deleted it. Otherwise it exists, or another file was renamed over it.
    is_deleted: bool,
    /// Oldest first.
    saves: Vec<ContentSave>,
}

/// An editor that saves by renaming makes a new node each time, so files go by their last path.
pub(super) fn survey(history: &History, ages: &Ages, costs: &Costs) -> Result<Vec<PathVersions>> {
    let _held = history.index.hold()?;
    let mut by_path: BTreeMap<RelPath, Vec<FileLife>> = BTreeMap::new();
    for life in file_lives(history)?.into_values() {
        by_path.entry(life.path.clone()).or_default().push(life);
    }
    let mut surveyed = Vec::new();
    for (path, lives) in by_path {
        let mut versions = Vec::new();
        for (at, life) in lives.iter().enumerate() {
            let successor = lives.get(at + 1).and_then(|next| next.saves.first());
            versions.extend(life.past_versions(history, ages, costs, successor)?);
        }
        versions.sort_by_key(|version| version.until);
        if !versions.is_empty() {
            surveyed.push(PathVersions { path, versions });
        }
    }
    Ok(surveyed)
}

fn file_lives(history: &History) -> Result<BTreeMap<HistoryNode, FileLife>> {
    let mut lives = BTreeMap::new();
    let mut before = SaveOrder::end_of(history.seq);
    loop {
        let page = history.index.page_of_saves(Seq::ZERO, before)?;
        let Some(oldest) = page.last() else { break };
        before = oldest.order();
        for save in page.iter().filter(|save| !save.is_dir) {
            let life = lives.entry(save.node).or_insert_with(|| FileLife::ending_with(save));
            if matches!(save.kind, SaveKind::Create | SaveKind::Modify) {
                let is_thinned = save.is_thinned();
                life.saves.push(ContentSave { seq: save.seq, size: save.size, written: save.written, is_thinned });
            }
        }
    }
    for life in lives.values_mut() {
        life.saves.reverse();
    }
    Ok(lives)
}

impl FileLife {
    fn ending_with(save: &Save) -> Self {
        Self { node: save.node, path: save.path.clone(), is_deleted: save.kind == SaveKind::Delete, saves: Vec::new() }
    }

    /// `successor` is the first save of the next file that had the same path.
    fn past_versions(
        &self,
        history: &History,
        ages: &Ages,
        costs: &Costs,
        successor: Option<&ContentSave>,
    ) -> Result<Vec<PastVersion>> {
        let death = history.index.death_of(self.node)?;
        if death.is_none() && self.saves.len() < 2 {
            return Ok(Vec::new());
        }
        let mut changes = history.index.content_seqs(self.node)?.into_iter().peekable();
        let mut versions = Vec::new();
        let mut after = Seq::ZERO;
        // What earlier saves wrote and none has overwritten. It goes with the last version.
        let mut lasting = 0;
        for (at, save) in self.saves.iter().enumerate() {
            let mut stored = 0;
            let mut overhead = 0;
            while let Some(seq) = changes.next_if(|&seq| seq <= save.seq) {
                stored += costs.of_change(self.node, seq);
                overhead += OPCODE_BYTES;
            }
            let next = self.saves.get(at + 1);
            let Some(until) = next.map(|next| next.seq).or(death) else { break };
            let mut version = PastVersion {
                node: self.node,
                after,
                seq: save.seq,
                until,
                age: ages.at(until),
                frees: 0,
                is_last: false,
            };
            if next.is_some() {
                let next_kept = self.saves[at + 1..].iter().find(|later| !later.is_thinned);
                let overwritten = next_kept.map_or(stored, |next| save.share_overwritten_by(next, stored));
                lasting += stored - overwritten;
                version.frees = overwritten + overhead;
            } else {
                version.frees = stored + lasting;
                version.is_last = !self.is_followed_by(successor, until, ages);
            }
            if !save.is_thinned {
                versions.push(version);
            }
            after = save.seq;
        }
        Ok(versions)
    }

    /// Whether the file that next had its path is only its next version.
    fn is_followed_by(&self, successor: Option<&ContentSave>, death: Seq, ages: &Ages) -> bool {
        let Some(successor) = successor else { return false };
        !self.is_deleted || ages.at(death) - ages.at(successor.seq) < REMADE_WITHIN_NANOS
    }
}

impl ContentSave {
    /// How much of the `stored` bytes of this save is of no use after the next. Appending overwrites nothing.
    fn share_overwritten_by(&self, next: &Self, stored: u64) -> u64 {
        let overwritten = next.written.saturating_add(self.size).saturating_sub(next.size);
        let share = overwritten as f64 / self.written.max(1) as f64;
        ((stored as f64 * share) as u64).min(stored)
    }
}
