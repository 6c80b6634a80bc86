//! An append-only sequence of checksummed frames, in numbered segment files.
//!
//! A frame is its payload's length, the payload's CRC-32, the CRC-32 of those eight bytes, and
//! the payload. An empty frame ends a segment.

mod appender;
mod reader;
mod scan;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub(crate) use appender::Appender;
pub use reader::Reader;
pub use scan::{Next, Scan};

use crate::{Context, Error, Result, text};

/// Holes in the raw journal end at a multiple of this.
pub(super) const HOLE_ALIGNMENT: u64 = 64 << 10;
pub(crate) const HEADER: u64 = 12;
const MAX_PAYLOAD: usize = 32 << 20;

/// A place in a sequence of frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pos {
    pub segment: u32,
    pub offset: u64,
}

impl Pos {
    pub const END: Self = Self { segment: u32::MAX, offset: 0 };

    pub fn start_of(segment: u32) -> Self {
        Self { segment, offset: 0 }
    }
}

pub fn segment_path(dir: &Path, segment: u32) -> PathBuf {
    dir.join(format!("{segment:08}"))
}

/// The numbers of the segments in `dir`, in no order.
pub(crate) fn segments(dir: &Path) -> Result<Vec<u32>> {
    let entries = std::fs::read_dir(dir).cannot("read", dir)?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

/// The header of a frame whose payload is `parts`, one after the other.
pub fn header(parts: [&[u8]; 2]) -> [u8; HEADER as usize] {
    let length = (parts[0].len() + parts[1].len()) as u32;
    let mut checksum = crc32fast::Hasher::new();
    for part in parts {
        checksum.update(part);
    }
    let mut header = [0; HEADER as usize];
    header[..4].copy_from_slice(&length.to_le_bytes());
    header[4..8].copy_from_slice(&checksum.finalize().to_le_bytes());
    let own_checksum = crc32fast::hash(&header[..8]);
    header[8..].copy_from_slice(&own_checksum.to_le_bytes());
    header
}

/// What a frame says of its payload.
struct FrameHeader {
    length: usize,
    checksum: u32,
}

impl FrameHeader {
    /// `None` unless `bytes` start with an intact header.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        let length = word(0)? as usize;
        let checksum = word(4)?;
        let own_checksum = word(8)?;
        let is_intact = own_checksum == crc32fast::hash(&bytes[..8]) && length <= MAX_PAYLOAD;
        is_intact.then_some(Self { length, checksum })
    }

    fn matches(&self, payload: &[u8]) -> bool {
        crc32fast::hash(payload) == self.checksum
    }
}

/// The payload, if `bytes` start with an intact frame.
pub(crate) fn parse(bytes: &[u8]) -> Option<&[u8]> {
    let header = FrameHeader::parse(bytes)?;
    let payload = bytes[HEADER as usize..].get(..header.length)?;
    header.matches(payload).then_some(payload)
}

/// The error for a place where there should be an intact frame.
pub(crate) fn damage(dir: &Path, pos: Pos) -> Error {
    let file = text::path(&segment_path(dir, pos.segment));
    Error::damaged(format!("{file} is missing, cut short or fails its checksum at byte {}", pos.offset))
}
