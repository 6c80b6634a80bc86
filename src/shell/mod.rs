//! The seam between a kernel interface and a filesystem. No FUSE type crosses it.

mod attempt;
mod error;
mod helpers;
mod listing;
mod node_map;
mod privileges;
mod stale;
mod types;

use std::time::Duration;

pub(crate) use attempt::{Attempt, OwnedSlot, Subject};
pub(crate) use error::{FsError, FsResult};
pub(crate) use helpers::{digest, slice};
pub(crate) use listing::{AFTER_FIRST_CHILD, Listing, list_dots};
pub(crate) use node_map::NodeMap;
pub(crate) use stale::{Invalidations, Stale};
pub use types::*;

/// The longest name in a directory, in bytes.
pub(crate) const NAME_MAX: usize = 255;

/// A filesystem. It is read-only until it overrides the methods that change things.
///
/// Every [`Attrs`] returned for a name (by `lookup`, by a creating method, or in an entry other
/// than `.` and `..` that a [`DirSink`] took) counts as one reference, until [`Shell::forget`].
pub trait Shell: Send + Sync {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>>;
    fn attrs(&self, node: NodeId) -> FsResult<Attrs>;
    /// Lists `dir` from `offset`, which is 0 or an entry's `next`. Includes `.` and `..`.
    fn enumerate(&self, dir: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()>;
    /// Returns fewer than `size` bytes only at the end of the file.
    fn read(&self, node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>>;
    /// Drops what the shell itself caches about `node`. It comes before the kernel is told to.
    fn invalidate(&self, node: NodeId);

    /// How long the kernel may remember that a name is absent from `dir`.
    fn absent_ttl(&self, _dir: NodeId) -> Duration {
        Duration::ZERO
    }

    fn read_link(&self, _node: NodeId) -> FsResult<Vec<u8>> {
        Err(FsError::Invalid)
    }

    fn xattr(&self, _node: NodeId, _name: &[u8]) -> FsResult<Vec<u8>> {
        Err(FsError::NoAttribute)
    }

    fn xattr_names(&self, _node: NodeId) -> FsResult<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    /// The next data or hole at or after `offset`; `None` when there is none before the end.
    fn seek(&self, node: NodeId, offset: u64, to: Seek) -> FsResult<Option<u64>> {
        let size = self.attrs(node)?.size;
        if offset >= size {
            return Ok(None);
        }
        // A file without holes is data throughout, and its end counts as a hole.
        match to {
            Seek::Data => Ok(Some(offset)),
            Seek::Hole => Ok(Some(size)),
        }
    }

    fn space(&self) -> FsResult<Space> {
        Ok(Space { block_size: 4096, ..Space::default() })
    }

    /// Whether its [`Attrs`] can have a birth time. Asking for one costs a round trip for each file.
    fn has_birth_times(&self) -> bool {
        false
    }

    /// Whether `open` and `release` are wanted. They cost two round trips for
    /// each file opened, and the choice holds for the whole mount. Without them, only `forget`
    /// says that an unlinked file is no longer open.
    fn tracks_opens(&self) -> bool {
        false
    }

    /// `create_unnamed` counts as an open too.
    fn open(&self, _caller: Caller, _node: NodeId, _for_writing: bool) -> FsResult<()> {
        Ok(())
    }

    /// Comes once for each open, when its last descriptor is closed.
    fn release(&self, _node: NodeId) -> FsResult<()> {
        Ok(())
    }

    fn forget(&self, _node: NodeId, _references: u64) {}

    /// Makes a file or directory durable. Every writable shell overrides this.
    fn fsync(&self, _node: NodeId, _data_only: bool) -> FsResult<()> {
        Ok(())
    }

    /// Returns how many bytes were written.
    fn write(&self, _caller: Caller, _node: NodeId, _offset: u64, _data: &[u8], _mode: WriteMode) -> FsResult<usize> {
        Err(FsError::ReadOnly)
    }

    /// Creates a file, a FIFO, a socket or a device, and fails if the name is taken.
    fn create(&self, _caller: Caller, _slot: Slot<'_>, _kind: Kind, _mode: NewMode, _rdev: u32) -> FsResult<Attrs> {
        Err(FsError::ReadOnly)
    }

    /// Creates a file with no name, which `link` may give one.
    fn create_unnamed(&self, _caller: Caller, _dir: NodeId, _mode: NewMode) -> FsResult<Attrs> {
        Err(FsError::ReadOnly)
    }

    fn mkdir(&self, _caller: Caller, _slot: Slot<'_>, _mode: NewMode) -> FsResult<Attrs> {
        Err(FsError::ReadOnly)
    }

    fn symlink(&self, _caller: Caller, _slot: Slot<'_>, _target: &[u8]) -> FsResult<Attrs> {
        Err(FsError::ReadOnly)
    }

    fn link(&self, _caller: Caller, _node: NodeId, _slot: Slot<'_>) -> FsResult<Attrs> {
        Err(FsError::ReadOnly)
    }

    fn unlink(&self, _caller: Caller, _slot: Slot<'_>) -> FsResult<()> {
        Err(FsError::ReadOnly)
    }

    fn rmdir(&self, _caller: Caller, _slot: Slot<'_>) -> FsResult<()> {
        Err(FsError::ReadOnly)
    }

    /// The check that `mode` asks for and the rename are one critical section.
    fn rename(&self, _caller: Caller, _from: Slot<'_>, _to: Slot<'_>, _mode: RenameMode) -> FsResult<()> {
        Err(FsError::ReadOnly)
    }

    fn set_attrs(&self, _caller: Caller, _node: NodeId, _set: SetAttrs) -> FsResult<Attrs> {
        Err(FsError::ReadOnly)
    }

    fn set_xattr(&self, _caller: Caller, _node: NodeId, _name: &[u8], _value: &[u8], _mode: XattrMode) -> FsResult<()> {
        Err(FsError::ReadOnly)
    }

    fn remove_xattr(&self, _caller: Caller, _node: NodeId, _name: &[u8]) -> FsResult<()> {
        Err(FsError::ReadOnly)
    }

    fn fallocate(&self, _caller: Caller, _node: NodeId, _offset: u64, _length: u64, _how: Allocate) -> FsResult<()> {
        Err(FsError::ReadOnly)
    }
}
