//! The content store: chunks, compressed and kept once under their BLAKE3 hash.
//!
//! A blob is the hash of a list of parts. Lists are chunks too, and long ones nest.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use lru::LruCache;
use serde::{Deserialize, Serialize};

use super::frames::{Appender, Pos, Reader};
use super::index::Index;
use crate::disk::Disk;
use crate::opcode::{Content, Hash};
use crate::{Error, Result, text};

pub const DIR: &str = "packs";
/// Content shorter than this stays in the journal.
const INLINE: usize = 4096;
const MAX_CHUNK: usize = 64 << 10;
/// This part of a file is cut finely and listed in short lists, so that a small edit of a long text
/// costs little. Short files and the bulk of large ones keep chunks that compress well.
const FINE: std::ops::Range<u64> = 64 << 10..4 << 20;
const LIST_PARTS: usize = 4096;
const MAX_OBJECT: usize = 4 << 20;
/// Small, because returning space copies one segment at a time, maybe on a full disk.
const SEGMENT: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum PartKind {
    Hole,
    Chunk(Hash),
    List(Hash),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Part {
    pub kind: PartKind,
    pub size: u64,
}

/// A frame is the hash, a byte that says whether zstd was used, and the data.
pub fn split_frame(payload: &[u8]) -> Option<(&Hash, bool, &[u8])> {
    let (hash, [compressed, data @ ..]) = payload.split_first_chunk()? else { return None };
    Some((hash, *compressed == 1, data))
}

/// The hash under which a frame claims to be stored.
pub fn frame_hash(payload: &[u8]) -> Hash {
    split_frame(payload).map(|(hash, ..)| *hash).unwrap_or_default()
}

pub struct PackWriter {
    pub log: Appender,
    /// What was appended since the index last caught up.
    pub fresh: HashSet<Hash>,
    compressor: zstd::bulk::Compressor<'static>,
}

impl PackWriter {
    pub fn open(disk: &Disk, store_dir: &Path, end: Pos) -> Result<Self> {
        Ok(Self {
            log: Appender::open(disk, &store_dir.join(DIR), end)?,
            fresh: HashSet::new(),
            compressor: zstd::bulk::Compressor::new(3)?,
        })
    }

    fn put(&mut self, index: &Index, bytes: &[u8]) -> Result<Hash> {
        let hash = *blake3::hash(bytes).as_bytes();
        if self.fresh.contains(&hash) || index.chunk(&hash)?.is_some() {
            return Ok(hash);
        }
        if self.log.end().offset >= SEGMENT {
            self.log.roll(0)?;
        }
        let packed = self.compressor.compress(bytes)?;
        let compressed = packed.len() < bytes.len();
        self.log.append([&[&hash[..], &[compressed.into()]].concat(), if compressed { &packed } else { bytes }])?;
        self.fresh.insert(hash);
        Ok(hash)
    }

    fn put_list(&mut self, index: &Index, parts: &mut Vec<Part>) -> Result<(Hash, u64)> {
        let list = (self.put(index, &postcard::to_stdvec(parts)?)?, parts.iter().map(|part| part.size).sum());
        parts.clear();
        Ok(list)
    }
}

/// Turns a stream of any length into [`Content`], holding little of it in memory.
#[derive(Default)]
pub struct BlobWriter {
    /// Where in its file the stream starts, so that a copy is cut alike however its writes are grouped.
    start: u64,
    buffer: Vec<u8>,
    parts: Vec<Part>,
    lists: Vec<Part>,
    size: u64,
}

impl BlobWriter {
    pub fn at(start: u64) -> Self {
        Self { start, ..Self::default() }
    }

    pub fn write(&mut self, packs: &mut PackWriter, index: &Index, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        self.size += bytes.len() as u64;
        // With a whole chunk's worth left over, cuts depend on content alone, not on write sizes.
        if self.buffer.len() >= 8 * MAX_CHUNK { self.chunk(packs, index, MAX_CHUNK) } else { Ok(()) }
    }

    /// Adds a hole that reaches to `offset`.
    pub fn skip_to(&mut self, packs: &mut PackWriter, index: &Index, offset: u64) -> Result<()> {
        if offset > self.size {
            self.chunk(packs, index, 0)?;
            self.push(packs, index, Part { kind: PartKind::Hole, size: offset - self.size }, false)?;
            self.size = offset;
        }
        Ok(())
    }

    pub fn finish(mut self, packs: &mut PackWriter, index: &Index) -> Result<Content> {
        if self.buffer.len() < INLINE && self.buffer.len() as u64 == self.size {
            return Ok(Content::Inline(self.buffer));
        }
        self.chunk(packs, index, 0)?;
        self.lists.append(&mut self.parts);
        let (hash, size) = packs.put_list(index, &mut self.lists)?;
        Ok(Content::Blob { hash, size })
    }

    fn chunk(&mut self, packs: &mut PackWriter, index: &Index, keep: usize) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut done = 0;
        while buffer.len() - done > keep {
            let (rest, offset) = (&buffer[done..], self.start.saturating_add(self.size - (buffer.len() - done) as u64));
            let cuts = match FINE.contains(&offset) {
                true => fastcdc::v2020::FastCDC::new(rest, 1 << 10, 4 << 10, 16 << 10),
                false => fastcdc::v2020::FastCDC::new(rest, 4 << 10, 16 << 10, MAX_CHUNK),
            };
            let length = cuts.map(|chunk| chunk.length).next().unwrap_or(rest.len());
            let hash = packs.put(index, &rest[..length])?;
            let ends_list = FINE.contains(&offset) && hash[0] % 16 == 0;
            self.push(packs, index, Part { kind: PartKind::Chunk(hash), size: length as u64 }, ends_list)?;
            done += length;
        }
        buffer.drain(..done);
        self.buffer = buffer;
        Ok(())
    }

    fn push(&mut self, packs: &mut PackWriter, index: &Index, part: Part, ends_list: bool) -> Result<()> {
        self.parts.push(part);
        if ends_list || self.parts.len() == LIST_PARTS {
            let (hash, size) = packs.put_list(index, &mut self.parts)?;
            self.lists.push(Part { kind: PartKind::List(hash), size });
        }
        Ok(())
    }
}

/// Is given each stretch of data with its offset. What it is not given is a hole.
pub type DataSink<'a> = dyn FnMut(u64, &[u8]) -> Result<()> + 'a;

pub struct PackReader {
    frames: Reader,
    recent: LruCache<Hash, Arc<Vec<u8>>>,
    lists: LruCache<Hash, Arc<Vec<Part>>>,
    decompressor: zstd::bulk::Decompressor<'static>,
}

fn bad_chunk(hash: &Hash, problem: &str) -> Error {
    Error::damaged(format!("chunk {} {problem}", text::hex(&hash[..8])))
}

impl PackReader {
    pub fn new(store_dir: &Path) -> Result<Self> {
        Ok(Self {
            frames: Reader::new(&store_dir.join(DIR)),
            recent: LruCache::new(const { NonZeroUsize::new(128).unwrap() }),
            lists: LruCache::new(const { NonZeroUsize::new(16).unwrap() }),
            decompressor: zstd::bulk::Decompressor::new()?,
        })
    }

    /// The data of a frame, checked against its hash.
    pub fn unpack(&mut self, hash: &Hash, payload: &[u8]) -> Result<Vec<u8>> {
        let bytes = match split_frame(payload) {
            Some((_, true, data)) => {
                let size = zstd::zstd_safe::get_frame_content_size(data).ok().flatten().unwrap_or(0);
                self.decompressor.decompress(data, size.min(MAX_OBJECT as u64) as usize).ok()
            }
            Some((_, false, data)) => Some(data.to_vec()),
            None => None,
        };
        bytes.filter(|bytes| blake3::hash(bytes) == *hash).ok_or_else(|| bad_chunk(hash, "does not match its hash"))
    }

    fn load(&mut self, index: &Index, hash: &Hash) -> Result<Vec<u8>> {
        let payload = self.frames.read(index.chunk(hash)?.ok_or_else(|| bad_chunk(hash, "is missing"))?)?;
        self.unpack(hash, &payload)
    }

    fn list(&mut self, index: &Index, hash: &Hash) -> Result<Arc<Vec<Part>>> {
        if let Some(list) = self.lists.get(hash) {
            return Ok(list.clone());
        }
        let list: Arc<Vec<Part>> =
            Arc::new(postcard::from_bytes(&self.load(index, hash)?).map_err(|_| bad_chunk(hash, "is no list"))?);
        self.lists.put(*hash, list.clone());
        Ok(list)
    }

    pub fn size(&mut self, index: &Index, blob: &Hash) -> Result<u64> {
        Ok(self.list(index, blob)?.iter().fold(0, |size, part| size.saturating_add(part.size)))
    }

    /// Adds every chunk and list of a blob to `found`.
    pub fn collect(&mut self, index: &Index, blob: &Hash, found: &mut HashSet<Hash>) -> Result<()> {
        found.insert(*blob);
        for part in self.list(index, blob)?.iter() {
            match &part.kind {
                PartKind::Hole => {}
                PartKind::Chunk(hash) => drop(found.insert(*hash)),
                PartKind::List(hash) => self.collect(index, hash, found)?,
            }
        }
        Ok(())
    }

    /// Reads `range` of a blob, reporting its first byte as being at offset `at`.
    pub fn read(
        &mut self,
        index: &Index,
        blob: &Hash,
        range: std::ops::Range<u64>,
        at: u64,
        sink: &mut DataSink<'_>,
    ) -> Result<()> {
        let mut start = 0u64;
        for part in self.list(index, blob)?.iter() {
            let end = start.saturating_add(part.size);
            let (from, to) = (range.start.max(start), range.end.min(end));
            match &part.kind {
                PartKind::Chunk(hash) if from < to => {
                    let chunk = match self.recent.get(hash) {
                        Some(chunk) => chunk.clone(),
                        None => Arc::new(self.load(index, hash)?),
                    };
                    self.recent.put(*hash, chunk.clone());
                    let bytes = chunk.get((from - start) as usize..(to - start) as usize);
                    sink(at + (from - range.start), bytes.ok_or_else(|| bad_chunk(hash, "is too short"))?)?;
                }
                PartKind::List(hash) if from < to => {
                    self.read(index, hash, from - start..to - start, at + (from - range.start), sink)?
                }
                _ if start >= range.end => break,
                _ => {}
            }
            start = end;
        }
        Ok(())
    }
}
