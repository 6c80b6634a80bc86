//! Reads and compares the content of files in history.

use std::collections::HashSet;
use std::ops::Range;

use super::reader::History;
use crate::beneath::PIECE;
use crate::opcode::{Content, Hash, Operation};
use crate::shell::Kind;
use crate::store::extents::{Extent, Extents, Source};
use crate::store::index::NodeVersion;
use crate::store::packs::DataSink;
use crate::{Error, ErrorKind, Result};

impl History {
    pub fn blob_size(&self, blob: &Hash) -> Result<u64> {
        self.packs.borrow_mut().size(&self.index, blob)
    }

    /// Every chunk and list of a blob.
    pub fn chunks_of(&self, blob: &Hash) -> Result<HashSet<Hash>> {
        let mut chunks = HashSet::new();
        self.packs.borrow_mut().collect(&self.index, blob, &mut chunks)?;
        Ok(chunks)
    }

    /// Fails for a version that was thinned out.
    pub fn version(&self, entry: &NodeVersion) -> Result<Version<'_>> {
        self.check_not_thinned(entry)?;
        self.last_known_version(entry)
    }

    /// For a version that was thinned out, this is an earlier one. It must never be shown as `entry`.
    pub(crate) fn last_known_version(&self, entry: &NodeVersion) -> Result<Version<'_>> {
        Ok(Version { history: self, extents: self.index.extents(entry)?, size: entry.state.size })
    }

    /// A file's bytes or a symlink's target, unless longer than `limit`.
    pub fn content(&self, entry: &NodeVersion, limit: u64) -> Result<Option<Vec<u8>>> {
        self.check_not_thinned(entry)?;
        if entry.state.size > limit {
            return Ok(None);
        }
        let bytes = match entry.state.kind {
            Kind::File => self.version(entry)?.read(0, entry.state.size as usize)?,
            _ => entry.state.target.clone(),
        };
        Ok(Some(bytes))
    }

    /// Whether two states of a path are the same to a user.
    pub fn alike(&self, a: Option<&NodeVersion>, b: Option<&NodeVersion>) -> Result<bool> {
        match (a, b) {
            (Some(a), Some(b)) => Ok(same_metadata(a, b) && self.same_content(a, b)?),
            (None, None) => Ok(true),
            _ => Ok(false),
        }
    }

    /// A version that was thinned out is the same as none, not even itself: it stands for many.
    pub fn same_content(&self, a: &NodeVersion, b: &NodeVersion) -> Result<bool> {
        if a.state.kind != b.state.kind || a.state.size != b.state.size || a.state.target != b.state.target {
            return Ok(false);
        }
        if self.is_thinned(a)? || self.is_thinned(b)? {
            return Ok(false);
        }
        let is_unedited = a.node == b.node && a.state.content_seq == b.state.content_seq;
        if a.state.kind != Kind::File || is_unedited {
            return Ok(true);
        }
        let one = self.version(a)?;
        let other = self.version(b)?;
        if one.extents == other.extents {
            return Ok(true);
        }
        one.matches(|offset| Ok(other.next_data(offset)), |offset, length| other.read(offset, length))
    }

    /// Gives `sink` the data that `extents` have in `range`, in order, skipping holes.
    pub(super) fn stream(&self, extents: &Extents, range: Range<u64>, sink: &mut DataSink<'_>) -> Result<()> {
        for (offset, extent) in extents.within(range.start, range.end) {
            let streamed = self.stream_extent(offset, extent, sink);
            if streamed.is_err() && self.is_outdated() {
                return Err(pruned_meanwhile());
            }
            streamed?;
        }
        Ok(())
    }

    /// Gives `sink` the data of an extent that starts at `offset` in its file.
    fn stream_extent(&self, offset: u64, extent: Extent, sink: &mut DataSink<'_>) -> Result<()> {
        let range = extent.skip..extent.skip + extent.length;
        match extent.source {
            Source::Blob(hash) => self.packs.borrow_mut().read(&self.index, &hash, range, offset, sink),
            Source::Record(pos) => {
                let record = self.record(pos)?;
                let bytes = record.op().and_then(|op| inline_bytes(op, range));
                sink(offset, bytes.ok_or_else(|| Error::damaged("the index and the journal disagree"))?)
            }
        }
    }
}

pub(super) fn pruned_meanwhile() -> Error {
    Error::of(ErrorKind::Conflict, "history was pruned while it was being read").hint("run the command again")
}

fn inline_bytes(op: &Operation, range: Range<u64>) -> Option<&[u8]> {
    let Content::Inline(bytes) = op.content()? else { return None };
    bytes.get(range.start as usize..range.end as usize)
}

/// Owners count only for root, who alone can set them.
pub(crate) fn same_metadata(a: &NodeVersion, b: &NodeVersion) -> bool {
    let same_owner = a.state.uid == b.state.uid && a.state.gid == b.state.gid;
    a.state.mode == b.state.mode
        && a.state.xattrs == b.state.xattrs
        && (same_owner || !rustix::process::geteuid().is_root())
}

/// The content of a file at some moment.
pub struct Version<'a> {
    history: &'a History,
    pub extents: Extents,
    size: u64,
}

impl Version<'_> {
    /// Gives `sink` the data in `start..end` in order, skipping holes.
    pub fn stream(&self, start: u64, end: u64, sink: &mut DataSink<'_>) -> Result<()> {
        self.history.stream(&self.extents, start..end.min(self.size), sink)
    }

    /// Shorter than `length` only at the end of the file.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let length = self.size.saturating_sub(offset).min(length as u64);
        let mut data = vec![0; length as usize];
        self.stream(offset, offset.saturating_add(length), &mut |at, bytes| {
            let start = (at - offset) as usize;
            data[start..start + bytes.len()].copy_from_slice(bytes);
            Ok(())
        })?;
        Ok(data)
    }

    /// Where data may next be, at or after `offset`; the size if there is none.
    pub fn next_data(&self, offset: u64) -> u64 {
        for (start, extent) in self.extents.within(offset, self.size) {
            // Only a blob can have holes.
            if !matches!(extent.source, Source::Blob(_)) {
                return start;
            }
            let mut first = start;
            // Ending the read with an error is how it stops at the first data.
            let streamed = self.history.stream_extent(start, extent, &mut |at, _| {
                first = at;
                Err(Error::new(""))
            });
            if streamed.is_err() {
                return first;
            }
        }
        self.size
    }

    /// Compares with another file of the same size, skipping what is a hole in both.
    pub fn matches(
        &self,
        next_data: impl Fn(u64) -> Result<u64>,
        read: impl Fn(u64, usize) -> Result<Vec<u8>>,
    ) -> Result<bool> {
        let mut offset = 0;
        while offset < self.size {
            offset = self.next_data(offset).min(next_data(offset)?);
            let ours = self.read(offset, PIECE)?;
            if ours != read(offset, ours.len())? {
                return Ok(false);
            }
            offset = offset.saturating_add(PIECE as u64);
        }
        Ok(true)
    }
}
