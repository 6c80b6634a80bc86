//! The writable [`Shell`] on top of a read-only one.

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::files::Source;
use super::namespace::New;
use super::pending::{Pending, TTL};
use super::tidy::Flush;
use super::tree::Body;
use crate::disk::Disk;
use crate::git::unservable;
use crate::os::bell::Bell;
use crate::shell::{
    Allocate, Attrs, Caller, DirEntry, DirSink, FsError, FsResult, Invalidations, Kind, Listing, NewMode, NodeId,
    RenameMode, Seek, SetAttrs, Shell, Slot, Space, WriteMode, XattrMode, list_dots,
};

const LISTINGS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub struct Overlay {
    pub(super) disk: Disk,
    pub(super) pending: Mutex<Pending>,
    /// Held during a flush, and taken before `pending`. Says whether the journal's name is durable.
    pub(super) flushing: Mutex<bool>,
    /// Set for good when a sync fails.
    pub(super) lost_sync: OnceLock<Errno>,
    pub(super) invalidations: Invalidations,
    /// Since then, a file that was open may not end where the kernel thinks.
    pub(super) has_discarded: AtomicBool,
    /// Rung when there may be something to tidy.
    pub(super) changed: Bell,
    listings: Mutex<LruCache<NodeId, Arc<Listing>>>,
}

impl Overlay {
    pub fn new(disk: &Disk, pending: Pending) -> Self {
        let listings = Mutex::new(LruCache::new(LISTINGS));
        Self {
            disk: disk.clone(),
            pending: Mutex::new(pending),
            flushing: Mutex::new(false),
            lost_sync: OnceLock::new(),
            invalidations: Invalidations::default(),
            has_discarded: AtomicBool::new(false),
            changed: Bell::default(),
            listings,
        }
    }

    /// Tries once more if the disk is full, after deleting the content that is no longer used.
    pub(super) fn with_room<T>(&self, operation: impl Fn() -> FsResult<T>) -> FsResult<T> {
        let done = match operation() {
            Err(FsError::NoSpace) => self.flush_to_disk(Flush::Needed).and_then(|()| operation()),
            done => done,
        };
        self.changed.ring();
        done
    }

    fn edit<T>(&self, operation: impl Fn(&mut Pending) -> FsResult<T>) -> FsResult<T> {
        self.with_room(|| operation(&mut self.pending.lock()))
    }

    fn make(&self, caller: Caller, slot: Slot<'_>, new: New) -> FsResult<Attrs> {
        self.edit(|pending| pending.make(caller, slot.parent, Some(slot.name), new.clone()))
    }

    fn source(&self, id: NodeId) -> FsResult<Source> {
        let mut pending = self.pending.lock();
        let node = pending.node(id)?;
        pending.source(&node)
    }
}

fn empty(kind: Kind, mode: NewMode) -> New {
    New { kind, mode: mode.masked(), rdev: 0, body: Body::Empty }
}

impl Shell for Overlay {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        let mut pending = self.pending.lock();
        Ok(pending.at(slot)?.map(|(id, node)| pending.hand_out(id, &node)))
    }

    fn attrs(&self, id: NodeId) -> FsResult<Attrs> {
        let mut pending = self.pending.lock();
        let node = pending.node(id)?;
        Ok(pending.describe(id, &node))
    }

    fn enumerate(&self, id: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let mut pending = self.pending.lock();
        let dir = pending.dir(id)?;
        let begun = self.listings.lock().get(&id).filter(|_| offset > 0).cloned();
        let listing = match begun {
            Some(listing) => listing,
            None => {
                let listing = Arc::new(Listing::from_iter(pending.names(id, &dir)?));
                self.listings.lock().put(id, listing.clone());
                listing
            }
        };
        if list_dots(pending.describe(id, &dir), dir.parent, offset, sink).is_none() {
            return Ok(());
        }
        for (next, name) in listing.rest(offset) {
            let slot = Slot { parent: id, name };
            let attrs = match pending.child(&dir, slot) {
                Ok(Some((child, node))) => pending.hand_out(child, &node),
                Ok(None) => continue,
                Err(_) => unservable(slot, Kind::File),
            };
            if !sink(DirEntry { name, attrs, next: *next }) {
                pending.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn read(&self, id: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        self.source(id)?.read(offset, size)
    }

    fn invalidate(&self, id: NodeId) {
        self.listings.lock().pop(&id);
    }

    fn absent_ttl(&self, _: NodeId) -> Duration {
        TTL
    }

    fn read_link(&self, id: NodeId) -> FsResult<Vec<u8>> {
        let body = self.pending.lock().node(id)?.body;
        match (body, self.source(id)?) {
            (Body::Link(target), _) => Ok(target),
            (_, Source::Base(base, node)) => base.shell.read_link(node),
            _ => Err(FsError::Invalid),
        }
    }

    fn xattr(&self, id: NodeId, name: &[u8]) -> FsResult<Vec<u8>> {
        self.pending.lock().lifted(id)?.xattrs.remove(name).ok_or(FsError::NoAttribute)
    }

    fn xattr_names(&self, id: NodeId) -> FsResult<Vec<Vec<u8>>> {
        Ok(self.pending.lock().lifted(id)?.xattrs.into_keys().collect())
    }

    fn seek(&self, id: NodeId, offset: u64, to: Seek) -> FsResult<Option<u64>> {
        self.source(id)?.seek(offset, to)
    }

    fn space(&self) -> FsResult<Space> {
        let dir = self.pending.lock().content.dir.clone();
        Ok(rustix::fs::statvfs(dir)?.into())
    }

    fn forget(&self, id: NodeId, references: u64) {
        self.pending.lock().forget(id, references);
        self.changed.ring();
    }

    fn fsync(&self, id: NodeId, _: bool) -> FsResult<()> {
        {
            let mut pending = self.pending.lock();
            let data = pending.node(id)?.body.data();
            pending.content.owed.urgent.extend(data);
        }
        self.flush_to_disk(Flush::Needed)
    }

    fn write(&self, _: Caller, id: NodeId, offset: u64, data: &[u8], mode: WriteMode) -> FsResult<usize> {
        let mut done = 0;
        while done < data.len() {
            match self.with_room(|| self.write_some(id, offset + done as u64, &data[done..], mode)) {
                Ok(more @ 1..) => done += more,
                Err(error) if done == 0 => return Err(error),
                _ => break,
            }
        }
        Ok(done)
    }

    fn create_unnamed(&self, caller: Caller, dir: NodeId, mode: NewMode) -> FsResult<Attrs> {
        self.edit(|pending| pending.make(caller, dir, None, empty(Kind::File, mode)))
    }

    fn create(&self, caller: Caller, slot: Slot<'_>, kind: Kind, mode: NewMode, rdev: u32) -> FsResult<Attrs> {
        self.make(caller, slot, New { rdev, ..empty(kind, mode) })
    }

    fn mkdir(&self, caller: Caller, slot: Slot<'_>, mode: NewMode) -> FsResult<Attrs> {
        self.make(caller, slot, empty(Kind::Dir, mode))
    }

    fn symlink(&self, caller: Caller, slot: Slot<'_>, target: &[u8]) -> FsResult<Attrs> {
        self.make(caller, slot, New { kind: Kind::Symlink, mode: 0o777, rdev: 0, body: Body::Link(target.into()) })
    }

    fn link(&self, _: Caller, id: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        self.edit(|pending| pending.link(id, slot))
    }

    fn unlink(&self, _: Caller, slot: Slot<'_>) -> FsResult<()> {
        self.edit(|pending| pending.remove(slot, false))
    }

    fn rmdir(&self, _: Caller, slot: Slot<'_>) -> FsResult<()> {
        self.edit(|pending| pending.remove(slot, true))
    }

    fn rename(&self, _: Caller, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        self.edit(|pending| pending.rename(from, to, mode))
    }

    fn set_attrs(&self, _: Caller, id: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        self.with_room(|| self.change_attrs(id, set))
    }

    fn set_xattr(&self, _: Caller, id: NodeId, name: &[u8], value: &[u8], mode: XattrMode) -> FsResult<()> {
        self.edit(|pending| pending.set_xattr(id, name, Some(value), mode))
    }

    fn remove_xattr(&self, _: Caller, id: NodeId, name: &[u8]) -> FsResult<()> {
        self.edit(|pending| pending.set_xattr(id, name, None, XattrMode::Replace))
    }

    fn fallocate(&self, _: Caller, id: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.with_room(|| self.allocate(id, offset, length, how))
    }
}
