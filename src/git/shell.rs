//! The Git mount as a [`Shell`]: hands each request to the commits, to the names above them, or to `.upgrade`.

use std::time::Duration;

use super::ObjectId;
use super::inodes::{COMMITS, UPGRADE, is_in_commit, unservable};
use super::names::{GitShell, Meaning, Reread};
use super::upgrade_file::UpgradeFile;
use crate::shell::{
    Allocate, Attrs, Caller, DirEntry, DirSink, FsError, FsResult, Kind, NodeId, SetAttrs, Shell, Slot, WriteMode,
    list_dots, slice,
};

impl GitShell {
    fn look_up(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        if is_in_commit(slot.parent) {
            return self.snapshots.lookup(slot);
        }
        if slot.parent == COMMITS
            && let Some(id) = self.id_of_directory(slot.name)
        {
            if !self.snapshots.objects.is_commit(id)? {
                return Ok(None);
            }
            return Ok(Some(self.snapshots.commit(id)?));
        }
        let dir = self.name(slot.parent)?;
        self.child(slot, &dir.meaning)
    }

    /// A commit's directory is named by its full id in lower case. Another spelling is a symlink,
    /// because a directory can have only one name.
    fn id_of_directory(&self, name: &[u8]) -> Option<ObjectId> {
        if name.iter().any(u8::is_ascii_uppercase) {
            return None;
        }
        self.refs.repository.parse_id(name)
    }

    /// The only node that can be written.
    fn upgrade_file(&self, node: NodeId) -> FsResult<&UpgradeFile> {
        match &self.upgrade {
            Some(file) if node == UPGRADE => Ok(file),
            _ => Err(FsError::ReadOnly),
        }
    }
}

impl Shell for GitShell {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        let found = self.look_up(slot);
        if found == Err(FsError::Collision) {
            // `collisions` has appeared or grown.
            self.refresh();
        }
        found
    }

    fn attrs(&self, node: NodeId) -> FsResult<Attrs> {
        if is_in_commit(node) {
            return self.snapshots.attrs(node);
        }
        let name = self.name(node)?;
        Ok(self.describe(node, &name.meaning))
    }

    fn enumerate(&self, node: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        if is_in_commit(node) {
            return self.snapshots.enumerate(node, offset, sink);
        }
        let dir = self.name(node)?;
        let reread = if offset == 0 { Reread::Always } else { Reread::IfChangeNoticed };
        let listing = self.listing(node, &dir.meaning, reread)?;
        let is_full = list_dots(self.describe_dir(node, listing.changed), dir.parent, offset, sink).is_none();
        if is_full {
            return Ok(());
        }
        for (next, name) in listing.entries.rest(offset) {
            let slot = Slot { parent: node, name };
            let attrs = match self.child(slot, &dir.meaning) {
                Ok(Some(attrs)) => attrs,
                Ok(None) => continue,
                Err(_) => unservable(slot, Kind::Symlink),
            };
            let taken = sink(DirEntry { name, attrs, next: *next });
            if !taken {
                self.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn read(&self, node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        if is_in_commit(node) {
            return self.snapshots.read(node, offset, size);
        }
        let Meaning::Text(text) = self.name(node)?.meaning else { return Err(FsError::Invalid) };
        Ok(slice(&text, offset, size))
    }

    fn read_link(&self, node: NodeId) -> FsResult<Vec<u8>> {
        if is_in_commit(node) {
            return self.snapshots.read_link(node);
        }
        let Meaning::Link(target) = self.name(node)?.meaning else { return Err(FsError::Invalid) };
        Ok(target)
    }

    fn invalidate(&self, _: NodeId) {}

    fn absent_ttl(&self, dir: NodeId) -> Duration {
        if is_in_commit(dir) { self.snapshots.absent_ttl(dir) } else { Duration::ZERO }
    }

    fn forget(&self, node: NodeId, references: u64) {
        if is_in_commit(node) {
            self.snapshots.forget(node, references);
        } else {
            self.forget_name(node, references);
        }
    }

    fn tracks_opens(&self) -> bool {
        self.upgrade.is_some()
    }

    fn open(&self, caller: Caller, node: NodeId, for_writing: bool) -> FsResult<()> {
        if for_writing {
            return self.upgrade_file(node)?.open(caller);
        }
        if node == UPGRADE {
            return Err(FsError::Denied);
        }
        Ok(())
    }

    fn release(&self, node: NodeId) -> FsResult<()> {
        let Ok(file) = self.upgrade_file(node) else { return Ok(()) };
        file.release()
    }

    fn write(&self, _: Caller, node: NodeId, offset: u64, data: &[u8], _: WriteMode) -> FsResult<usize> {
        self.upgrade_file(node)?.write(offset, data)
    }

    fn fallocate(&self, _: Caller, node: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.upgrade_file(node)?.allocate(offset, length, how)
    }

    fn set_attrs(&self, _: Caller, node: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        let file = self.upgrade_file(node)?;
        let size = set.size.ok_or(FsError::ReadOnly)?;
        file.truncate(size)?;
        self.attrs(node)
    }
}
