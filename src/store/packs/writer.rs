//! Appending chunks to the packs, each only once.

use std::collections::HashSet;
use std::path::Path;

use super::{ChunkFrame, ChunkLocations, DIR, Encoding};
use crate::Result;
use crate::disk::Disk;
use crate::opcode::Hash;
use crate::store::frames::{Appender, Pos};

/// Small, because returning space copies one segment at a time, maybe on a full disk.
const SEGMENT: u64 = 4 << 20;
const ZSTD_LEVEL: i32 = 3;

pub(crate) struct PackWriter {
    pub log: Appender,
    /// What was appended since the index last caught up.
    pub fresh: HashSet<Hash>,
    compressor: zstd::bulk::Compressor<'static>,
}

impl PackWriter {
    /// Cuts off whatever lies beyond `end`.
    pub(crate) fn open(disk: &Disk, store_dir: &Path, end: Pos) -> Result<Self> {
        Ok(Self {
            log: Appender::open(disk, &store_dir.join(DIR), end)?,
            fresh: HashSet::new(),
            compressor: zstd::bulk::Compressor::new(ZSTD_LEVEL)?,
        })
    }

    /// Stores a chunk, unless it is stored already.
    pub(super) fn put(&mut self, locations: &impl ChunkLocations, bytes: &[u8]) -> Result<Hash> {
        let hash = *blake3::hash(bytes).as_bytes();
        if self.fresh.contains(&hash) || locations.locate(&hash)?.is_some() {
            return Ok(hash);
        }
        if self.log.end().offset >= SEGMENT {
            self.log.roll(0)?;
        }
        let compressed = self.compressor.compress(bytes)?;
        let frame = if compressed.len() < bytes.len() {
            ChunkFrame { hash: &hash, encoding: Encoding::Zstd, data: &compressed }
        } else {
            ChunkFrame { hash: &hash, encoding: Encoding::Plain, data: bytes }
        };
        self.log.append([&frame.prefix(), frame.data])?;
        self.fresh.insert(hash);
        Ok(hash)
    }
}
