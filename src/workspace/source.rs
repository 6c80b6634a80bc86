//! Reading a node's content, wherever it is, without the lock.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::base::{Base, lost};
use crate::beneath::{self, PIECE};
use crate::disk::Disk;
use crate::shell::{FsError, FsResult, Seek};

pub(crate) enum ContentSource {
    Empty,
    /// A path in the base.
    Base(Arc<dyn Base>, Vec<u8>),
    File(Arc<File>),
}

impl ContentSource {
    pub(crate) fn read(&self, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        match self {
            Self::Empty => Ok(Vec::new()),
            Self::Base(base, path) => base.read(path, offset, size),
            Self::File(file) => Ok(beneath::read_at(file, offset, size as usize)?),
        }
    }

    pub(crate) fn seek(&self, offset: u64, to: Seek) -> FsResult<Option<u64>> {
        match self {
            Self::Empty => Ok(None),
            Self::Base(base, path) => base.seek(path, offset, to),
            Self::File(file) => Ok(beneath::seek(file, offset, to)?),
        }
    }

    pub(crate) fn read_link(&self) -> FsResult<Vec<u8>> {
        match self {
            Self::Base(base, path) => base.read_link(path),
            Self::Empty | Self::File(_) => Err(FsError::Invalid),
        }
    }

    /// `noted` is the size that its node has. Only the base knows that of a file which it converts.
    pub(crate) fn size(&self, noted: u64) -> FsResult<u64> {
        match self {
            Self::Base(base, path) => Ok(base.measure(path)?.ok_or_else(|| lost(path))?.size),
            Self::Empty | Self::File(_) => Ok(noted),
        }
    }

    /// Copies the first `size` bytes, keeping holes.
    pub(crate) fn copy(&self, disk: &Disk, to: &File, size: u64) -> FsResult<()> {
        if size == 0 {
            return Ok(());
        }
        let mut offset = 0;
        while let Some(start) = self.seek(offset, Seek::Data)?
            && start < size
        {
            let length = (size - start).min(PIECE as u64);
            let piece = self.read(start, length as u32)?;
            if piece.is_empty() {
                return Err(FsError::Failed("a file ended early while it was being copied up".into()));
            }
            to.write_all_at(&piece, start)?;
            offset = start + piece.len() as u64;
        }
        to.set_len(size)?;
        // The original may be durable, and a power cut must not trade it for an unwritten copy.
        Ok(disk.sync_all(to)?)
    }
}
