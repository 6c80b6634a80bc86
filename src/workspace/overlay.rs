//! The writable [`Shell`] on top of a read-only one.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::files::Source;
use super::namespace::New;
use super::pending::{Pending, TTL};
use super::tidy::Flush;
use super::tree::Body;
use crate::git::{digest, unservable};
use crate::shell::{
    Allocate, Attrs, Caller, DirEntry, DirSink, FsError, FsResult, Invalidations, Kind, NewMode, NodeId, RenameMode,
    Seek, SetAttrs, Shell, Slot, Space, WriteMode, XattrMode, list_dots,
};

const LISTINGS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// Names in the order of the offset that follows each. Offsets are hashes, so that deleting
/// entries in the middle of a listing, as `rm -r` does, skips nothing.
type Listing = Arc<Vec<(u64, Vec<u8>)>>;

pub struct Overlay {
    pub(super) pending: Mutex<Pending>,
    /// Held during a flush, and taken before `pending`. Says whether the journal's name is durable.
    pub(super) flushing: Mutex<bool>,
    pub(super) invalidations: Invalidations,
    pub(super) has_discarded: AtomicBool,
    listings: Mutex<LruCache<NodeId, Listing>>,
}

impl Overlay {
    pub fn new(pending: Pending) -> Self {
        let listings = Mutex::new(LruCache::new(LISTINGS));
        Self {
            pending: Mutex::new(pending),
            flushing: Mutex::new(false),
            invalidations: Invalidations::default(),
            has_discarded: AtomicBool::new(false),
            listings,
        }
    }

    /// Tries once more if the disk is full, after deleting the content that is no longer used.
    pub(super) fn with_room<T>(&self, operation: impl Fn() -> FsResult<T>) -> FsResult<T> {
        match operation() {
            Err(FsError::NoSpace) => self.flush_to_disk(Flush::Needed).and_then(|()| operation()),
            done => done,
        }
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
                let names = pending.names(id, &dir)?.into_iter();
                let mut listing: Vec<_> = names.map(|name| ((digest(&[&name]) >> 2) + 3, name)).collect();
                listing.sort_unstable();
                let listing = Arc::new(listing);
                self.listings.lock().put(id, listing.clone());
                listing
            }
        };
        if list_dots(pending.describe(id, &dir), dir.parent, offset, sink).is_none() {
            return Ok(());
        }
        for (next, name) in &listing[listing.partition_point(|(next, _)| *next <= offset)..] {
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

    fn create(&self, caller: Caller, slot: Slot<'_>, mode: NewMode, exclusive: bool) -> FsResult<Attrs> {
        self.edit(|pending| match pending.at(slot)? {
            Some((id, node)) if !exclusive && node.kind == Kind::File => Ok(pending.hand_out(id, &node)),
            Some((_, node)) if !exclusive && node.kind == Kind::Dir => Err(FsError::IsDir),
            _ => pending.make(caller, slot.parent, Some(slot.name), empty(Kind::File, mode)),
        })
    }

    fn create_unnamed(&self, caller: Caller, dir: NodeId, mode: NewMode) -> FsResult<Attrs> {
        self.edit(|pending| pending.make(caller, dir, None, empty(Kind::File, mode)))
    }

    fn create_special(&self, caller: Caller, slot: Slot<'_>, kind: Kind, mode: NewMode, rdev: u32) -> FsResult<Attrs> {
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
