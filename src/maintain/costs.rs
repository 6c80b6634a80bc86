//! What the content of each opcode takes on disk, after compression and sharing.

use std::collections::BTreeSet;
use std::path::Path;

use rustc_hash::FxHashMap;

use crate::Result;
use crate::history::History;
use crate::opcode::{Content, Event, Hash, Process, Record, Seq};
use crate::store::frames::{self, Pos};
use crate::store::index::HistoryNode;
use crate::store::packs;

/// Tells the opcodes with content apart. Only those that stand in for pruned history share a seq,
/// and need the node.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct OpcodeKey {
    seq: Seq,
    node: Option<HistoryNode>,
}

pub(super) struct Costs {
    bytes: FxHashMap<OpcodeKey, u64>,
    /// The moments at which a run began or ended. The index has only the first, so they are gathered here.
    pub run_edges: BTreeSet<Seq>,
}

impl Costs {
    /// A chunk counts for the last opcode that uses it, since it goes only with that one.
    pub(super) fn of(history: &History, store_dir: &Path) -> Result<Self> {
        let mut costs = Self { bytes: FxHashMap::default(), run_edges: BTreeSet::new() };
        let mut blobs = Vec::new();
        history.records(Pos::default(), |record| {
            if matches!(record.event, Event::RunStart { .. } | Event::RunEnd { .. }) {
                costs.run_edges.insert(record.seq);
            }
            match record.op().and_then(|op| op.content()) {
                Some(Content::Blob { hash, .. }) => blobs.push((key_of(history, &record)?, *hash)),
                Some(content) => *costs.bytes.entry(key_of(history, &record)?).or_default() += content.size(),
                None => {}
            }
            Ok(())
        })?;
        let mut unclaimed = chunk_sizes(history, store_dir)?;
        for (key, blob) in blobs.iter().rev() {
            if !unclaimed.contains_key(&prefix(blob)) {
                continue;
            }
            // A blob that is damaged counts as nothing.
            let chunks = history.chunks_of(blob).unwrap_or_default();
            let bytes: u64 = chunks.iter().filter_map(|chunk| unclaimed.remove(&prefix(chunk))).sum();
            *costs.bytes.entry(*key).or_default() += bytes;
        }
        Ok(costs)
    }

    pub(super) fn of_change(&self, node: HistoryNode, seq: Seq) -> u64 {
        let shared = self.bytes.get(&OpcodeKey { seq, node: Some(node) });
        shared.or(self.bytes.get(&OpcodeKey { seq, node: None })).copied().unwrap_or(0)
    }
}

fn key_of(history: &History, record: &Record) -> Result<OpcodeKey> {
    let node = match record.op() {
        Some(op) if record.process.name == Process::PRUNED => history.index.node_at(op.path(), record.seq)?,
        _ => None,
    };
    Ok(OpcodeKey { seq: record.seq, node })
}

/// Enough of a hash for an estimate.
fn prefix(hash: &Hash) -> u64 {
    hash.first_chunk().map_or(0, |&first| u64::from_le_bytes(first))
}

/// A chunk reaches to the next, or to the end of its segment.
fn chunk_sizes(history: &History, store_dir: &Path) -> Result<FxHashMap<u64, u64>> {
    let mut starts = Vec::new();
    history.index.each_chunk(|hash, pos| starts.push((pos, prefix(&hash))))?;
    starts.sort_unstable();
    let dir = store_dir.join(packs::DIR);
    let mut sizes = FxHashMap::default();
    for (at, (pos, chunk)) in starts.iter().enumerate() {
        let end = match starts.get(at + 1) {
            Some((next, _)) if next.segment == pos.segment => next.offset,
            _ => frames::segment_path(&dir, pos.segment).metadata().map_or(0, |file| file.len()),
        };
        sizes.insert(*chunk, end.saturating_sub(pos.offset));
    }
    Ok(sizes)
}
