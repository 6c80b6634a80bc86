//! Writes the journal that thinning leaves.
//!
//! Of the changes that made versions which go, the first becomes a `FileThinned` and the others are
//! left out. The change that completes the next version which stays becomes a `FileResume`, with all
//! that differs from the last one which stayed. Names and metadata are copied as they are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::survey::PastVersion;
use crate::Result;
use crate::history::{History, Version};
use crate::opcode::{Content, Event, Operation, Record, RelPath, RunId, Seq};
use crate::store::Settler;
use crate::store::extents::{Extent, Source};
use crate::store::frames::Pos;
use crate::store::index::HistoryNode;

/// More ranges than this would not fit a frame, and are stored as one.
const MAX_RANGES: usize = 1 << 20;

/// What becomes of a change to a node's content.
#[derive(Clone, Copy)]
enum Fate {
    Dropped,
    Resumed,
}

/// As much of who made a change as undo and redo go by.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct VersionAuthor {
    run: Option<RunId>,
    /// Only of a process that made a revert.
    pid: Option<u32>,
}

/// What has been left out of one node since its last version that stays.
struct Omission {
    /// Of the last `FileThinned`.
    author: VersionAuthor,
    /// The shortest that the file has been cut to.
    kept: u64,
    changed: Vec<Range<u64>>,
}

/// Copies the journal without the content of `versions`. Every file stays whole at the `protected` moments.
pub(super) fn thin<'a>(
    history: &History,
    versions: impl Iterator<Item = &'a PastVersion>,
    protected: &BTreeSet<Seq>,
    reverting_pids: &BTreeSet<u32>,
    settler: &mut Settler,
) -> Result<()> {
    let fates = fates(history, versions, protected)?;
    let seqs: BTreeSet<Seq> = fates.keys().map(|&(seq, _)| seq).collect();
    let mut omissions: FxHashMap<HistoryNode, Omission> = FxHashMap::default();
    history.records(Pos::default(), |record| {
        let Some(op) = record.op().filter(|op| seqs.contains(&record.seq) && changes_content(op)) else {
            return settler.append(&record);
        };
        let Some(node) = history.index.node_at(op.path(), record.seq)? else { return settler.append(&record) };
        let replacement = match (fates.get(&(record.seq, node)), omissions.remove(&node)) {
            (Some(Fate::Dropped), earlier) => {
                // Undo must see who has changed the file, to say that it cannot take that back.
                let author =
                    VersionAuthor { run: record.process.run, pid: reverting_pids.get(&record.process.pid).copied() };
                let is_marked = earlier.as_ref().is_some_and(|earlier| earlier.author == author);
                let omission = omissions.entry(node).or_insert(earlier.unwrap_or_else(Omission::new));
                omission.author = author;
                omission.add(op);
                if is_marked {
                    return Ok(());
                }
                thinned(op)
            }
            (Some(Fate::Resumed), Some(mut omission)) if !omission.is_made_up_for_by(op) => {
                omission.add(op);
                omission.resume(history, settler, op.path(), node, record.seq)?
            }
            _ => return settler.append(&record),
        };
        settler.append(&Record { event: Event::Op(replacement), ..record })
    })
}

fn fates<'a>(
    history: &History,
    versions: impl Iterator<Item = &'a PastVersion>,
    protected: &BTreeSet<Seq>,
) -> Result<FxHashMap<(Seq, HistoryNode), Fate>> {
    // For each node, the end of each save that goes and the end of the save before that.
    let mut saves: BTreeMap<HistoryNode, BTreeMap<Seq, Seq>> = BTreeMap::new();
    for version in versions {
        saves.entry(version.node).or_default().insert(version.seq, version.after);
    }
    let mut fates = FxHashMap::default();
    for (node, going) in saves {
        let changes = history.index.content_seqs(node)?;
        let death = history.index.death_of(node)?.unwrap_or(Seq::MAX);
        let ends = history.index.save_ends_of(node)?;
        let mut is_omitting = false;
        for (at, &seq) in changes.iter().enumerate() {
            let until = changes.get(at + 1).copied().unwrap_or(death);
            let is_needed = until == Seq::MAX || (seq < until && protected.range(seq..until).next().is_some());
            let is_chosen = going.range(seq..).next().is_some_and(|(_, &after)| after < seq);
            // The first parts of the save that follows lead to no version, and go into its `FileResume`.
            let is_partial = is_omitting && until != death && ends.range(seq..until).next().is_none();
            let was_thinned = history.index.is_thinned(&history.index.entry(node, seq)?)?;
            let goes = was_thinned || (!is_needed && (is_chosen || is_partial));
            if goes {
                fates.insert((seq, node), Fate::Dropped);
            } else if is_omitting {
                fates.insert((seq, node), Fate::Resumed);
            }
            is_omitting = goes;
        }
    }
    Ok(fates)
}

fn changes_content(op: &Operation) -> bool {
    op.steps().iter().all(|step| {
        matches!(
            step,
            Operation::FileCreate { .. }
                | Operation::FileWrite { .. }
                | Operation::FileTruncate { .. }
                | Operation::FileZero { .. }
                | Operation::FileThinned { .. }
                | Operation::FileResume { .. }
        )
    })
}

/// What stands for `op`. A file that it creates is still created.
fn thinned(op: &Operation) -> Operation {
    let marker = Operation::FileThinned { path: op.path().clone() };
    let Some(Operation::FileCreate { path, mode, .. }) = op.steps().first() else { return marker };
    let create = Operation::FileCreate { path: path.clone(), mode: *mode, content: Content::Inline(Vec::new()) };
    Operation::Batch(vec![create, marker])
}

impl Omission {
    fn new() -> Self {
        Self { author: VersionAuthor::default(), kept: u64::MAX, changed: Vec::new() }
    }

    /// Whether it is what an earlier thinning left, and `op` still ends it.
    fn is_made_up_for_by(&self, op: &Operation) -> bool {
        let is_empty = self.kept == u64::MAX && self.changed.iter().all(Range::is_empty);
        is_empty && matches!(op, Operation::FileResume { .. })
    }

    fn add(&mut self, op: &Operation) {
        for step in op.steps() {
            match step {
                Operation::FileCreate { content, .. } => self.changed.push(0..content.size()),
                Operation::FileWrite { offset, data, .. } => {
                    self.changed.push(*offset..offset.saturating_add(data.size()));
                }
                Operation::FileZero { offset, length, .. } => {
                    self.changed.push(*offset..offset.saturating_add(*length));
                }
                Operation::FileTruncate { new_size, .. } => self.kept = self.kept.min(*new_size),
                Operation::FileResume { kept, ranges, .. } => {
                    self.kept = self.kept.min(*kept);
                    self.changed.extend(ranges.iter().cloned());
                }
                _ => {}
            }
        }
    }

    /// The opcode that leads from the last version that stays to that of `node` at `seq`.
    fn resume(
        self,
        history: &History,
        settler: &mut Settler,
        path: &RelPath,
        node: HistoryNode,
        seq: Seq,
    ) -> Result<Operation> {
        let entry = history.index.entry(node, seq)?;
        let size = entry.state.size;
        let ranges = merged(self.changed, size);
        let data = store_ranges(history, settler, &history.version(&entry)?, &ranges)?;
        Ok(Operation::FileResume { path: path.clone(), kept: self.kept.min(size), size, ranges, data })
    }
}

/// In order, apart from each other, and cut to `size`.
fn merged(mut ranges: Vec<Range<u64>>, size: u64) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut merged: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        let range = range.start..range.end.min(size);
        let is_full = merged.len() == MAX_RANGES;
        match merged.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if range.start <= last.end || is_full => last.end = last.end.max(range.end),
            _ => merged.push(range),
        }
    }
    merged
}

/// Stores what `version` has in `ranges`, one after the other.
pub(super) fn store_ranges(
    history: &History,
    settler: &mut Settler,
    version: &Version<'_>,
    ranges: &[Range<u64>],
) -> Result<Content> {
    let size = ranges.iter().map(|range| range.end - range.start).sum();
    // Part of a blob would keep all of it on disk, so only a whole one is reused.
    if let [range] = ranges
        && let Some((_, Extent { source: Source::Blob(hash), skip: 0, length })) =
            version.extents.within(range.start, range.end).next()
        && length == size
        && history.blob_size(&hash)? == size
    {
        return Ok(Content::Blob { hash, size });
    }
    settler.store_content(size, |sink| {
        let mut done = 0;
        for range in ranges {
            version.stream(range.start, range.end, &mut |at, bytes| sink(done + (at - range.start), bytes))?;
            done += range.end - range.start;
        }
        Ok(())
    })
}
