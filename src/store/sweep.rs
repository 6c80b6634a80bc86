//! Returns the space of the chunks that a rewrite of the journal left unused.

use std::collections::HashSet;
use std::path::Path;

use super::frames::{self, Next, Pos, Scan};
use super::index::Index;
use super::packs::{self, ChunkFrame, PackReader};
use super::{Head, Store, decode_record};
use crate::opcode::{Content, Hash, Operation};
use crate::{Context, Result};

/// How much of a segment is still needed.
enum SegmentUse {
    Whole,
    Nothing,
    /// These frames, each with its header.
    Partial(Vec<u8>),
}

/// Removes the chunks that the journal does not use. It can be interrupted and run again.
pub(super) fn sweep(store: &Store, head: &Head) -> Result<()> {
    let live = live_chunks(store, head)?;
    // Chunks are about to move.
    Index::remove(store)?;

    let dir = store.dir.join(packs::DIR);
    let mut segments = frames::segments(&dir)?;
    segments.retain(|&segment| segment < head.packs.segment);
    segments.sort_unstable();
    let mut to_copy = Vec::new();
    // Those that need no copy go first, to make room on a full disk.
    for segment in segments {
        match use_of(&dir, segment, &live)? {
            SegmentUse::Whole => {}
            SegmentUse::Nothing => store.disk.remove(&frames::segment_path(&dir, segment))?,
            SegmentUse::Partial(kept) => to_copy.push(SegmentToCopy { bytes: kept.len(), segment }),
        }
    }
    to_copy.sort_unstable();
    for SegmentToCopy { segment, .. } in to_copy {
        let mut kept = match use_of(&dir, segment, &live)? {
            SegmentUse::Whole => continue,
            SegmentUse::Nothing => Vec::new(),
            SegmentUse::Partial(kept) => kept,
        };
        let end_of_segment = frames::header([&[], &[]]);
        kept.extend(end_of_segment);
        store.disk.replace(&frames::segment_path(&dir, segment), &kept).context(|| "cannot return the space")?;
    }
    store.disk.sync(&dir)
}

/// Ordered so that the copy which needs the least room comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SegmentToCopy {
    bytes: usize,
    segment: u32,
}

/// Every chunk and list that a record of the journal refers to.
fn live_chunks(store: &Store, head: &Head) -> Result<HashSet<Hash>> {
    let index = Index::of_chunks_only(store, head)?;
    let mut reader = PackReader::new(&store.dir)?;
    let mut live = HashSet::new();
    let mut journal = Scan::new(&head.journal_dir(&store.dir), Pos::default());
    while let Some((_, payload)) = journal.next(head.journal)? {
        let record = decode_record(payload)?;
        let Some(Content::Blob { hash, .. }) = record.op().and_then(Operation::content) else { continue };
        match reader.collect(&index, hash, &mut live) {
            Ok(()) => {}
            // A blob whose list is lost cannot be read, with or without its chunks.
            Err(error) if error.errno.is_none() => tracing::warn!("{error}"),
            Err(error) => return Err(error),
        }
    }
    Ok(live)
}

fn use_of(dir: &Path, segment: u32, live: &HashSet<Hash>) -> Result<SegmentUse> {
    let mut scan = Scan::new(dir, Pos::start_of(segment));
    let end = Pos::start_of(segment + 1);
    let mut kept = Vec::new();
    let mut has_waste = false;
    loop {
        match scan.try_next(end)? {
            Next::Frame(_, payload) if ChunkFrame::parse(payload).is_some_and(|frame| live.contains(frame.hash)) => {
                kept.extend(frames::header([payload, &[]]));
                kept.extend_from_slice(payload);
            }
            Next::Frame(..) => has_waste = true,
            Next::Broken(_) => {
                has_waste = true;
                scan.skip(end)?;
            }
            Next::End if kept.is_empty() => return Ok(SegmentUse::Nothing),
            Next::End if has_waste => return Ok(SegmentUse::Partial(kept)),
            Next::End => return Ok(SegmentUse::Whole),
        }
    }
}
