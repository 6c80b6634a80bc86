//! Reading blobs back from the packs, with every chunk checked against its hash. A search relies on the checksums.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::FxHashMap;

use super::{ChunkFrame, ChunkLocations, DIR, Encoding, Part, PartKind};
use crate::opcode::Hash;
use crate::store::frames::{Pos, Reader};
use crate::{Error, Result, text};

/// Bounds the memory that a damaged chunk or list can ask for.
const MAX_UNPACKED: u64 = 4 << 20;

/// Is given each stretch of data with its offset. What it is not given is a hole.
pub(crate) type DataSink<'a> = dyn FnMut(u64, &[u8]) -> Result<()> + 'a;

/// Where some of the chunks are.
pub(crate) type KnownChunks = FxHashMap<Hash, Pos>;

pub(crate) struct PackReader {
    /// Set if it serves a search.
    search: Option<Arc<KnownChunks>>,
    frames: Reader,
    chunks: LruCache<Hash, Arc<Vec<u8>>>,
    lists: LruCache<Hash, Arc<Vec<Part>>>,
    decompressor: zstd::bulk::Decompressor<'static>,
}

impl PackReader {
    pub(crate) fn new(store_dir: &Path) -> Result<Self> {
        Ok(Self {
            search: None,
            frames: Reader::new(&store_dir.join(DIR)),
            chunks: LruCache::new(const { NonZeroUsize::new(128).unwrap() }),
            lists: LruCache::new(const { NonZeroUsize::new(16).unwrap() }),
            decompressor: zstd::bulk::Decompressor::new()?,
        })
    }

    /// Keeps more at hand, for reading many versions of one file after another. A chunk is no longer hashed, so
    /// nothing that it reads may be stored.
    pub(crate) fn prepare_for_search(&mut self, known: Arc<KnownChunks>) {
        self.search = Some(known);
        self.frames.keep_open(const { NonZeroUsize::new(64).unwrap() });
        self.chunks.resize(const { NonZeroUsize::new(512).unwrap() });
        self.lists.resize(const { NonZeroUsize::new(128).unwrap() });
    }

    pub(crate) fn drop_cached(&mut self) {
        self.chunks.clear();
        self.lists.clear();
    }

    /// The data of a frame, checked against its hash.
    pub(crate) fn unpack(&mut self, hash: &Hash, payload: &[u8]) -> Result<Vec<u8>> {
        match self.decode(payload) {
            Some(bytes) if blake3::hash(&bytes) == *hash => Ok(bytes),
            _ => Err(bad_chunk(hash, "does not match its hash")),
        }
    }

    pub(crate) fn size(&mut self, locations: &impl ChunkLocations, blob: &Hash) -> Result<u64> {
        let parts = self.list(locations, blob)?;
        Ok(parts.iter().fold(0, |size, part| size.saturating_add(part.size)))
    }

    /// Adds every chunk and list of a blob to `found`.
    pub(crate) fn collect(
        &mut self,
        locations: &impl ChunkLocations,
        blob: &Hash,
        found: &mut HashSet<Hash>,
    ) -> Result<()> {
        found.insert(*blob);
        for part in self.list(locations, blob)?.iter() {
            match &part.kind {
                PartKind::Hole => {}
                PartKind::Chunk(hash) => {
                    found.insert(*hash);
                }
                PartKind::List(hash) => self.collect(locations, hash, found)?,
            }
        }
        Ok(())
    }

    /// Reads `range` of a blob, reporting its first byte as being at offset `at`.
    pub(crate) fn read(
        &mut self,
        locations: &impl ChunkLocations,
        blob: &Hash,
        range: Range<u64>,
        at: u64,
        sink: &mut DataSink<'_>,
    ) -> Result<()> {
        let mut part_start = 0u64;
        for part in self.list(locations, blob)?.iter() {
            if part_start >= range.end {
                break;
            }
            let part_end = part_start.saturating_add(part.size);
            let from = range.start.max(part_start);
            let to = range.end.min(part_end);
            if from < to {
                let within_part = from - part_start..to - part_start;
                self.read_part(locations, part, within_part, at + (from - range.start), sink)?;
            }
            part_start = part_end;
        }
        Ok(())
    }

    fn read_part(
        &mut self,
        locations: &impl ChunkLocations,
        part: &Part,
        range: Range<u64>,
        at: u64,
        sink: &mut DataSink<'_>,
    ) -> Result<()> {
        match &part.kind {
            PartKind::Hole => Ok(()),
            PartKind::List(hash) => self.read(locations, hash, range, at, sink),
            PartKind::Chunk(hash) => {
                let chunk = self.chunk(locations, hash)?;
                let Some(bytes) = chunk.get(range.start as usize..range.end as usize) else {
                    return Err(bad_chunk(hash, "is too short"));
                };
                sink(at, bytes)
            }
        }
    }

    fn chunk(&mut self, locations: &impl ChunkLocations, hash: &Hash) -> Result<Arc<Vec<u8>>> {
        if let Some(chunk) = self.chunks.get(hash) {
            return Ok(chunk.clone());
        }
        let chunk = Arc::new(self.load(locations, hash)?);
        self.chunks.put(*hash, chunk.clone());
        Ok(chunk)
    }

    fn list(&mut self, locations: &impl ChunkLocations, hash: &Hash) -> Result<Arc<Vec<Part>>> {
        if let Some(list) = self.lists.get(hash) {
            return Ok(list.clone());
        }
        let bytes = self.load(locations, hash)?;
        let parts: Vec<Part> = postcard::from_bytes(&bytes).map_err(|_| bad_chunk(hash, "is no list"))?;
        let list = Arc::new(parts);
        self.lists.put(*hash, list.clone());
        Ok(list)
    }

    fn load(&mut self, locations: &impl ChunkLocations, hash: &Hash) -> Result<Vec<u8>> {
        let pos = match self.search.as_ref().and_then(|known| known.get(hash)) {
            Some(&pos) => pos,
            None => locations.locate(hash)?.ok_or_else(|| bad_chunk(hash, "is missing"))?,
        };
        let payload = self.frames.read(pos)?;
        // The frame has passed its checksum, and says which chunk it is.
        if self.search.is_some() && payload.starts_with(hash) {
            return self.decode(&payload).ok_or_else(|| bad_chunk(hash, "cannot be unpacked"));
        }
        self.unpack(hash, &payload)
    }

    fn decode(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        let frame = ChunkFrame::parse(payload)?;
        match frame.encoding {
            Encoding::Plain => Some(frame.data.to_vec()),
            Encoding::Zstd => {
                let size = zstd::zstd_safe::get_frame_content_size(frame.data).ok().flatten().unwrap_or(0);
                self.decompressor.decompress(frame.data, size.min(MAX_UNPACKED) as usize).ok()
            }
        }
    }
}

fn bad_chunk(hash: &Hash, problem: &str) -> Error {
    Error::damaged(format!("chunk {} {problem}", text::hex(&hash[..8])))
}
