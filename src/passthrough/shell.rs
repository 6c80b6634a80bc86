//! The passthrough as a [`Shell`]. What only reads is done here.

use std::time::Duration;

use rustix::fs::{AtFlags, OFlags, XattrFlags};

use super::names::New;
use super::nodes::Access;
use super::{Edit, Passthrough};
use crate::beneath;
use crate::opcode::RelPath;
use crate::os::paths;
use crate::shell::{
    Allocate, Attrs, Caller, DirEntry, DirSink, FsError, FsResult, Kind, NewMode, NodeId, RenameMode, Seek, SetAttrs,
    Shell, Slot, Space, WriteMode, XattrMode,
};

impl Shell for Passthrough {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        let _naming = self.naming.read();
        let (dir, _) = self.parent(slot)?;
        Ok(beneath::optional(self.root.stat_at(&dir, slot.name))?.map(|stat| self.introduce(Some(slot), &stat)))
    }

    fn attrs(&self, node: NodeId) -> FsResult<Attrs> {
        let _naming = self.naming.read();
        Ok(self.tell(&self.find(node)?.stat))
    }

    /// Offsets are those of the disk, so a listing needs no state and survives an upgrade.
    fn enumerate(&self, node: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let _naming = self.naming.read();
        let path: RelPath = self.path(node)?;
        let dir =
            beneath::optional(self.root.open_at(&path, OFlags::RDONLY | OFlags::DIRECTORY))?.ok_or(FsError::Stale)?;
        Ok(beneath::read_dir(&dir, offset, |name, next| {
            if matches!(name, b"." | b"..") {
                let up =
                    self.nodes.lock().get(node).and_then(|node| Some(node.names.last()?.0)).filter(|_| name == b"..");
                let attrs = Attrs::plain(up.unwrap_or(node), Kind::Dir, 0, 0, Default::default(), Duration::ZERO);
                return Ok(sink(DirEntry { name, attrs, next }));
            }
            let Some(stat) = beneath::optional(self.root.stat_at(&dir, name))? else { return Ok(true) };
            let taken = sink(DirEntry { name, attrs: self.to_attrs(&stat), next });
            if taken {
                self.introduce(Some(Slot { parent: node, name }), &stat);
            }
            Ok(taken)
        })?)
    }

    fn read(&self, node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        Ok(beneath::read_at(&self.handle(node, Access::Read)?, offset, size as usize)?)
    }

    fn invalidate(&self, node: NodeId) {
        self.nodes.lock().close(node);
    }

    fn absent_ttl(&self, _: NodeId) -> Duration {
        self.ttl
    }

    fn read_link(&self, node: NodeId) -> FsResult<Vec<u8>> {
        Ok(rustix::fs::readlinkat(self.handle(node, Access::Path)?, "", Vec::new())?.into_bytes())
    }

    fn xattr(&self, node: NodeId, name: &[u8]) -> FsResult<Vec<u8>> {
        Ok(beneath::xattr(&self.handle(node, Access::Path)?, name)?)
    }

    fn xattr_names(&self, node: NodeId) -> FsResult<Vec<Vec<u8>>> {
        Ok(beneath::xattr_names(&self.handle(node, Access::Path)?)?)
    }

    fn seek(&self, node: NodeId, offset: u64, to: Seek) -> FsResult<Option<u64>> {
        Ok(beneath::seek(&self.handle(node, Access::Read)?, offset, to)?)
    }

    fn space(&self) -> FsResult<Space> {
        self.closer.finish();
        Ok(rustix::fs::fstatvfs(self.root.fd())?.into())
    }

    fn forget(&self, node: NodeId, references: u64) {
        let last = self.nodes.lock().forget(node, references);
        last.into_iter().for_each(|handle| self.closer.close(handle.fd));
    }

    fn fsync(&self, node: NodeId, data_only: bool) -> FsResult<()> {
        let fd = self.handle(node, Access::Read)?;
        if data_only { rustix::fs::fdatasync(&fd) } else { rustix::fs::fsync(&fd) }?;
        self.observer.sync()
    }

    fn write(&self, caller: Caller, node: NodeId, offset: u64, data: &[u8], mode: WriteMode) -> FsResult<usize> {
        self.with_room(|| self.write_data(caller, node, offset, data, mode))
    }

    fn create_unnamed(&self, caller: Caller, dir: NodeId, mode: NewMode) -> FsResult<Attrs> {
        self.with_room(|| self.add_unnamed(caller, dir, mode))
    }

    fn create(&self, caller: Caller, slot: Slot<'_>, kind: Kind, mode: NewMode, rdev: u32) -> FsResult<Attrs> {
        let what = if kind == Kind::File { New::File } else { New::Special(kind, rdev) };
        self.with_room(|| self.add(caller, slot, &what, mode))
    }

    fn mkdir(&self, caller: Caller, slot: Slot<'_>, mode: NewMode) -> FsResult<Attrs> {
        self.with_room(|| self.add(caller, slot, &New::Dir, mode))
    }

    fn symlink(&self, caller: Caller, slot: Slot<'_>, target: &[u8]) -> FsResult<Attrs> {
        self.with_room(|| self.add(caller, slot, &New::Symlink(target), NewMode { mode: 0o777, umask: 0 }))
    }

    fn link(&self, caller: Caller, node: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        self.with_room(|| self.add_link(caller, node, slot))
    }

    fn unlink(&self, caller: Caller, slot: Slot<'_>) -> FsResult<()> {
        self.remove(caller, slot, AtFlags::empty())
    }

    fn rmdir(&self, caller: Caller, slot: Slot<'_>) -> FsResult<()> {
        self.remove(caller, slot, AtFlags::REMOVEDIR)
    }

    fn rename(&self, caller: Caller, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        self.with_room(|| self.move_name(caller, from, to, mode))
    }

    fn set_attrs(&self, caller: Caller, node: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        self.with_room(|| self.change_attrs(caller, node, set))
    }

    fn set_xattr(&self, caller: Caller, node: NodeId, name: &[u8], value: &[u8], mode: XattrMode) -> FsResult<()> {
        let flags = match mode {
            XattrMode::Any => XattrFlags::empty(),
            XattrMode::Create => XattrFlags::CREATE,
            XattrMode::Replace => XattrFlags::REPLACE,
        };
        self.with_room(|| {
            let _changing = self.changing.lock();
            let edit = Edit::SetXattr { name, value };
            self.edit_whole(caller, &mut self.find(node)?, edit, |fd| {
                rustix::fs::setxattr(paths::of_fd(fd), name, value, flags)
            })
        })
    }

    fn remove_xattr(&self, caller: Caller, node: NodeId, name: &[u8]) -> FsResult<()> {
        let _changing = self.changing.lock();
        self.edit_whole(caller, &mut self.find(node)?, Edit::RemoveXattr { name }, |fd| {
            rustix::fs::removexattr(paths::of_fd(fd), name)
        })
    }

    fn fallocate(&self, caller: Caller, node: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.with_room(|| self.allocate(caller, node, offset, length, how))
    }
}
