//! The paths to which most was written, without going through all of history each time.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::notes::{Tally, UpkeepNotes};
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::Store;
use crate::store::index::WrittenTo;
use crate::{Result, text};

const LISTED: usize = 3;
/// So many are remembered, since one that is not listed now may be later.
const TALLIED: usize = 100;
/// Adding up this many saves takes some milliseconds.
const SAVES_BETWEEN_TALLIES: u64 = 10_000;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LargePath {
    pub path: String,
    /// The exact bytes of a path that is not UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    /// As written, before compression.
    pub bytes: u64,
}

pub(crate) fn largest_paths(store_dir: &Path) -> Result<Vec<LargePath>> {
    let history = History::open_as_indexed(store_dir)?;
    let heaviest = add_up(&history, last_tally(&history, store_dir))?;
    let listed = heaviest.iter().take(LISTED).map(|written| {
        let path = written.path.as_bytes();
        let path_hex = str::from_utf8(path).is_err().then(|| text::hex(path));
        LargePath { path: String::from_utf8_lossy(path).into(), path_hex, bytes: written.bytes }
    });
    Ok(listed.collect())
}

/// Notes the sums so far, once many saves have been made since the last time.
pub(super) fn tally(store: &Store, history: &History) -> Result<()> {
    let last = last_tally(history, &store.dir);
    if history.index.seq_of_nth_save(last.seq, SAVES_BETWEEN_TALLIES)?.is_none() {
        return Ok(());
    }
    let tally = Tally { generation: last.generation, seq: history.seq, paths: add_up(history, last)? };
    UpkeepNotes::change(store, |notes| notes.tally = Some(tally))
}

fn last_tally(history: &History, store_dir: &Path) -> Tally {
    let generation = history.progress.generation;
    let noted = UpkeepNotes::load(store_dir).tally.filter(|tally| tally.generation == generation);
    noted.unwrap_or(Tally { generation, seq: Seq::ZERO, paths: Vec::new() })
}

/// Largest first.
fn add_up(history: &History, last: Tally) -> Result<Vec<WrittenTo>> {
    let mut sums: BTreeMap<RelPath, u64> = BTreeMap::new();
    for written in history.index.heaviest_paths(last.seq, TALLIED)?.into_iter().chain(last.paths) {
        let sum = sums.entry(written.path).or_default();
        *sum = sum.saturating_add(written.bytes);
    }
    let mut heaviest: Vec<WrittenTo> = sums.into_iter().map(|(path, bytes)| WrittenTo { path, bytes }).collect();
    heaviest.sort_by_key(|written| std::cmp::Reverse(written.bytes));
    heaviest.truncate(TALLIED);
    Ok(heaviest)
}
