//! The overlay as a [`Shell`]: where each of the kernel's requests enters.

use std::sync::Arc;
use std::time::Duration;

use super::base_path::name_of;
use super::flush::FlushScope;
use super::namespace::{NodeRecipe, RemoveAs};
use super::overlay::Overlay;
use super::source::ContentSource;
use super::tree::{Body, OverlayNode};
use super::view::{FoundNode, MergedView};
use crate::git::unservable;
use crate::shell::{
    Allocate, Attrs, Caller, DirEntry, DirSink, FsError, FsResult, Kind, Listing, NewMode, NodeId, RenameMode, Seek,
    SetAttrs, Shell, Slot, Space, WriteMode, XattrMode, list_dots,
};

impl Overlay {
    /// Runs an operation that is one critical section.
    fn edit<T>(&self, operation: impl Fn(&mut MergedView) -> FsResult<T>) -> FsResult<T> {
        self.change(|| operation(&mut self.view.lock()))
    }

    fn change<T>(&self, operation: impl Fn() -> FsResult<T>) -> FsResult<T> {
        self.following(|| self.with_room(&operation))
    }

    /// Answers with the node that `find` gives, once the base can tell all about it.
    fn describe_found(
        &self,
        find: impl Fn(&MergedView) -> FsResult<Option<FoundNode>>,
        describe: impl Fn(&mut MergedView, NodeId, &OverlayNode) -> Attrs,
    ) -> FsResult<Option<Attrs>> {
        let mut view = self.view.lock();
        let Some(FoundNode { id, node }) = find(&view)? else { return Ok(None) };
        let origin = node.origin.as_deref().unwrap_or_default();
        let is_dot_git = name_of(origin) == b".git" && node.kind == Kind::File;
        if !is_dot_git && !view.awaits_filter(&node) {
            return Ok(Some(describe(&mut view, id, &node)));
        }
        let base = view.base.clone();
        drop(view);

        if is_dot_git && self.notice_move() {
            // The kernel must not give Git the old path. It may be holding a lock that this needs.
            self.invalidations.wait_at_most(Duration::from_millis(250));
        }
        // A failure is logged, and shows, when the file is read.
        let _ = base.run_filter(origin);
        self.changed.ring();
        let mut view = self.view.lock();
        Ok(find(&view)?.map(|found| describe(&mut view, found.id, &found.node)))
    }

    fn list(&self, id: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let (dir, listing) = self.following(|| {
            let view = self.view.lock();
            let dir = view.dir(id)?;
            let listing = self.listing(&view, id, &dir, offset)?;
            Ok((dir, listing))
        })?;
        let mut view = self.view.lock();
        if list_dots(view.describe(id, &dir), dir.parent, offset, sink).is_none() {
            return Ok(());
        }
        for (next, name) in listing.rest(offset) {
            let slot = Slot { parent: id, name };
            let attrs = match view.child(&dir, slot) {
                // Listing a directory must not fetch every large file in it.
                Ok(Some(child)) if view.awaits_filter(&child.node) => unservable(slot, Kind::File),
                Ok(Some(child)) => view.hand_out(child.id, &child.node),
                Ok(None) => continue,
                Err(_) => unservable(slot, Kind::File),
            };
            if !sink(DirEntry { name, attrs, next: *next }) {
                view.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn make(&self, caller: Caller, slot: Slot<'_>, recipe: NodeRecipe) -> FsResult<Attrs> {
        self.edit(|view| view.make(caller, slot.parent, Some(slot.name), recipe.clone()))
    }

    fn make_own_at(&self, slot: Slot<'_>, dir: NodeId) -> FsResult<()> {
        let found = self.view.lock().at(slot)?;
        found.map_or(Ok(()), |found| self.make_own(found.id, dir))
    }

    fn source(&self, id: NodeId) -> FsResult<ContentSource> {
        let mut view = self.view.lock();
        let node = view.node(id)?;
        view.source(&node)
    }

    /// The listing that `offset` continues, or a fresh one.
    fn listing(&self, view: &MergedView, id: NodeId, dir: &OverlayNode, offset: u64) -> FsResult<Arc<Listing>> {
        let begun = self.listings.lock().get(&id).cloned();
        if let Some(listing) = begun
            && offset > 0
        {
            return Ok(listing);
        }
        let listing = Arc::new(Listing::from_iter(view.names(id, dir)?));
        self.listings.lock().put(id, listing.clone());
        Ok(listing)
    }
}

fn empty(kind: Kind, mode: NewMode) -> NodeRecipe {
    NodeRecipe { kind, mode: mode.masked(), rdev: 0, body: Body::Empty }
}

impl Shell for Overlay {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        self.following(|| self.describe_found(|view| view.at(slot), MergedView::hand_out))
    }

    fn attrs(&self, id: NodeId) -> FsResult<Attrs> {
        let find = |view: &MergedView| Ok(Some(FoundNode { id, node: view.node(id)? }));
        self.following(|| self.describe_found(find, MergedView::describe))?.ok_or(FsError::Stale)
    }

    fn enumerate(&self, id: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        self.list(id, offset, sink)
    }

    fn read(&self, id: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        self.following(|| self.source(id)?.read(offset, size))
    }

    fn invalidate(&self, id: NodeId) {
        self.listings.lock().pop(&id);
    }

    fn absent_ttl(&self, _: NodeId) -> Duration {
        self.view.lock().base.absent_ttl()
    }

    fn read_link(&self, id: NodeId) -> FsResult<Vec<u8>> {
        let body = self.view.lock().node(id)?.body;
        if let Body::Link(target) = body {
            return Ok(target);
        }
        self.following(|| self.source(id)?.read_link())
    }

    fn xattr(&self, id: NodeId, name: &[u8]) -> FsResult<Vec<u8>> {
        self.view.lock().lifted(id)?.xattrs.remove(name).ok_or(FsError::NoAttribute)
    }

    fn xattr_names(&self, id: NodeId) -> FsResult<Vec<Vec<u8>>> {
        Ok(self.view.lock().lifted(id)?.xattrs.into_keys().collect())
    }

    fn seek(&self, id: NodeId, offset: u64, to: Seek) -> FsResult<Option<u64>> {
        self.source(id)?.seek(offset, to)
    }

    fn space(&self) -> FsResult<Space> {
        let dir = self.view.lock().content.dir.clone();
        Ok(rustix::fs::statvfs(dir)?.into())
    }

    fn forget(&self, id: NodeId, references: u64) {
        self.view.lock().forget(id, references);
        self.changed.ring();
    }

    fn fsync(&self, id: NodeId, _data_only: bool) -> FsResult<()> {
        let mut view = self.view.lock();
        if let Some(data) = view.node(id)?.body.data() {
            view.content.owed.urgent.insert(data);
        }
        drop(view);
        self.flush_to_disk(FlushScope::Needed)
    }

    fn write(&self, caller: Caller, id: NodeId, offset: u64, data: &[u8], mode: WriteMode) -> FsResult<usize> {
        let mut done = 0;
        while done < data.len() {
            match self.change(|| self.write_some(caller, id, offset + done as u64, &data[done..], mode)) {
                Ok(more @ 1..) => done += more,
                Err(error) if done == 0 => return Err(error),
                // What was written is reported, as a short write.
                Ok(0) | Err(_) => break,
            }
        }
        Ok(done)
    }

    fn create_unnamed(&self, caller: Caller, dir: NodeId, mode: NewMode) -> FsResult<Attrs> {
        self.edit(|view| view.make(caller, dir, None, empty(Kind::File, mode)))
    }

    fn create(&self, caller: Caller, slot: Slot<'_>, kind: Kind, mode: NewMode, rdev: u32) -> FsResult<Attrs> {
        self.make(caller, slot, NodeRecipe { rdev, ..empty(kind, mode) })
    }

    fn mkdir(&self, caller: Caller, slot: Slot<'_>, mode: NewMode) -> FsResult<Attrs> {
        self.make(caller, slot, empty(Kind::Dir, mode))
    }

    fn symlink(&self, caller: Caller, slot: Slot<'_>, target: &[u8]) -> FsResult<Attrs> {
        let recipe = NodeRecipe { kind: Kind::Symlink, mode: 0o777, rdev: 0, body: Body::Link(target.into()) };
        self.make(caller, slot, recipe)
    }

    fn link(&self, _: Caller, id: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        self.change(|| {
            self.make_own(id, slot.parent)?;
            self.view.lock().link(id, slot)
        })
    }

    fn unlink(&self, _: Caller, slot: Slot<'_>) -> FsResult<()> {
        self.edit(|view| view.remove(slot, RemoveAs::Unlink))
    }

    fn rmdir(&self, _: Caller, slot: Slot<'_>) -> FsResult<()> {
        self.edit(|view| view.remove(slot, RemoveAs::Rmdir))
    }

    fn rename(&self, _: Caller, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        self.change(|| {
            self.make_own_at(from, to.parent)?;
            if mode == RenameMode::Exchange {
                self.make_own_at(to, from.parent)?;
            }
            self.view.lock().rename(from, to, mode)
        })
    }

    fn set_attrs(&self, caller: Caller, id: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        self.change(|| self.change_attrs(caller, id, set))
    }

    fn set_xattr(&self, _: Caller, id: NodeId, name: &[u8], value: &[u8], mode: XattrMode) -> FsResult<()> {
        self.edit(|view| view.set_xattr(id, name, value, mode))
    }

    fn remove_xattr(&self, _: Caller, id: NodeId, name: &[u8]) -> FsResult<()> {
        self.edit(|view| view.remove_xattr(id, name))
    }

    fn fallocate(&self, caller: Caller, id: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.change(|| self.allocate(caller, id, offset, length, how))
    }
}
