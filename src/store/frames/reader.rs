//! Reading single frames, by their position.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use lru::LruCache;

use super::{FrameHeader, HEADER, Pos, damage, segment_path};
use crate::{Context, Result};

/// Most frames are no longer than this, and so take one system call.
const FIRST_READ: usize = 4096;

pub struct Reader {
    dir: PathBuf,
    files: LruCache<u32, File>,
}

impl Reader {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.into(), files: LruCache::new(const { NonZeroUsize::new(4).unwrap() }) }
    }

    pub(crate) fn keep_open(&mut self, segments: NonZeroUsize) {
        self.files.resize(segments);
    }

    /// The payload of the frame at `pos`. Anything else there is damage.
    pub fn read(&mut self, pos: Pos) -> Result<Vec<u8>> {
        match self.read_if_intact(pos) {
            Ok(Some(payload)) => Ok(payload),
            Ok(None) => Err(damage(&self.dir, pos)),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => {
                Err(damage(&self.dir, pos))
            }
            Err(error) => Err(error).cannot("read", &segment_path(&self.dir, pos.segment)),
        }
    }

    fn read_if_intact(&mut self, pos: Pos) -> io::Result<Option<Vec<u8>>> {
        let file = self.files.try_get_or_insert(pos.segment, || File::open(segment_path(&self.dir, pos.segment)))?;
        let mut start = [0; FIRST_READ];
        // If what follows the frame cannot be read, the frame itself still may.
        let read = file.read_at(&mut start, pos.offset).unwrap_or(0);
        let known = read.max(HEADER as usize);
        file.read_exact_at(&mut start[read..known], pos.offset + read as u64)?;
        let Some(header) = FrameHeader::parse(&start) else { return Ok(None) };
        let mut payload = start[HEADER as usize..known.min(HEADER as usize + header.length)].to_vec();
        let known = payload.len();
        payload.resize(header.length, 0);
        file.read_exact_at(&mut payload[known..], pos.offset + HEADER + known as u64)?;
        Ok(header.matches(&payload).then_some(payload))
    }
}
