//! Cutting content into chunks, and listing them as a blob.

use std::ops::Range;

use fastcdc::v2020::FastCDC;

use super::writer::PackWriter;
use super::{ChunkLocations, Part, PartKind};
use crate::Result;
use crate::opcode::Content;

/// Content shorter than this stays in the journal.
const INLINE: usize = 4096;
const MAX_CHUNK: usize = 64 << 10;
/// This part of a file is cut finely and listed in short lists, so that a small edit of a long text
/// costs little. Short files and the bulk of large ones keep chunks that compress well.
const FINE: Range<u64> = 64 << 10..4 << 20;
/// The average length of a list in [`FINE`].
const FINE_LIST_PARTS: u8 = 16;
const MAX_LIST_PARTS: usize = 4096;

/// Turns a stream of any length into [`Content`], holding little of it in memory.
#[derive(Default)]
pub(crate) struct BlobWriter {
    /// Where in its file the stream starts, so that a copy is cut alike however its writes are grouped.
    start: u64,
    /// The end of the stream, which is not cut yet.
    buffer: Vec<u8>,
    /// The parts that are in no list yet.
    parts: Vec<Part>,
    /// The lists that are complete.
    lists: Vec<Part>,
    /// Of the stream so far, with its holes.
    size: u64,
}

impl BlobWriter {
    pub(crate) fn at(start: u64) -> Self {
        Self { start, ..Self::default() }
    }

    pub(crate) fn write(
        &mut self,
        packs: &mut PackWriter,
        locations: &impl ChunkLocations,
        bytes: &[u8],
    ) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        self.size += bytes.len() as u64;
        if self.buffer.len() >= 8 * MAX_CHUNK {
            // With a whole chunk's worth left over, cuts depend on content alone, not on write sizes.
            self.cut_chunks(packs, locations, MAX_CHUNK)?;
        }
        Ok(())
    }

    /// Adds a hole that reaches to `offset`.
    pub(crate) fn skip_to(
        &mut self,
        packs: &mut PackWriter,
        locations: &impl ChunkLocations,
        offset: u64,
    ) -> Result<()> {
        if offset <= self.size {
            return Ok(());
        }
        self.cut_chunks(packs, locations, 0)?;
        self.parts.push(Part { kind: PartKind::Hole, size: offset - self.size });
        if self.parts.len() == MAX_LIST_PARTS {
            self.end_list(packs, locations)?;
        }
        self.size = offset;
        Ok(())
    }

    pub(crate) fn finish(mut self, packs: &mut PackWriter, locations: &impl ChunkLocations) -> Result<Content> {
        let is_all_in_buffer = self.buffer.len() as u64 == self.size;
        if is_all_in_buffer && self.buffer.len() < INLINE {
            return Ok(Content::Inline(self.buffer));
        }
        self.cut_chunks(packs, locations, 0)?;
        self.lists.append(&mut self.parts);
        let hash = packs.put(locations, &postcard::to_stdvec(&self.lists)?)?;
        Ok(Content::Blob { hash, size: total_size(&self.lists) })
    }

    /// Stores chunks from the start of the buffer, until at most `keep` bytes are left.
    fn cut_chunks(&mut self, packs: &mut PackWriter, locations: &impl ChunkLocations, keep: usize) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut done = 0;
        while buffer.len() - done > keep {
            let rest = &buffer[done..];
            let offset = self.start.saturating_add(self.size - rest.len() as u64);
            let length = first_chunk_length(rest, offset);
            let hash = packs.put(locations, &rest[..length])?;
            self.parts.push(Part { kind: PartKind::Chunk(hash), size: length as u64 });
            let ends_short_list = FINE.contains(&offset) && hash[0].is_multiple_of(FINE_LIST_PARTS);
            if ends_short_list || self.parts.len() == MAX_LIST_PARTS {
                self.end_list(packs, locations)?;
            }
            done += length;
        }
        buffer.drain(..done);
        self.buffer = buffer;
        Ok(())
    }

    fn end_list(&mut self, packs: &mut PackWriter, locations: &impl ChunkLocations) -> Result<()> {
        let hash = packs.put(locations, &postcard::to_stdvec(&self.parts)?)?;
        self.lists.push(Part { kind: PartKind::List(hash), size: total_size(&self.parts) });
        self.parts.clear();
        Ok(())
    }
}

/// Where to cut `bytes`, which are at `offset` of their file.
fn first_chunk_length(bytes: &[u8], offset: u64) -> usize {
    let chunks = if FINE.contains(&offset) {
        FastCDC::new(bytes, 1 << 10, 4 << 10, 16 << 10)
    } else {
        FastCDC::new(bytes, 4 << 10, 16 << 10, MAX_CHUNK)
    };
    chunks.map(|chunk| chunk.length).next().unwrap_or(bytes.len())
}

fn total_size(parts: &[Part]) -> u64 {
    parts.iter().map(|part| part.size).sum()
}
