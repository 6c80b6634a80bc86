//! Changes to a node's content and attributes.

use std::os::fd::OwnedFd;

use rustix::fs::{Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};

use super::nodes::Access;
use super::{Change, Edit, Found, Passthrough};
use crate::beneath::{self, Stat};
use crate::shell::{Allocate, Attrs, Caller, FsResult, NodeId, SetAttrs, SetTime, WriteMode, without_privileges};

impl Passthrough {
    /// Makes one edit between the observer's two calls, and leaves `node` as it is afterwards.
    /// `apply` returns the edit as it turned out.
    fn edit<'a>(
        &self,
        caller: Caller,
        node: &mut Found,
        edit: Edit<'a>,
        apply: impl FnOnce(&OwnedFd) -> FsResult<Edit<'a>>,
    ) -> FsResult<()> {
        let fd = self.handle(node.stat.node, if edit.changes_content() { Access::Write } else { Access::Path })?;
        self.observer.before(&Change::Edit { node, edit })?;
        let (applied, reserved) = (apply(&fd), Edit::Allocate { zeroed: None });
        let stat = self.root.stat_of(&fd)?;
        // These touch the times, and perhaps the size, before they fail. Unreported, that would pass
        // for a bypass, and the file could not even be deleted without the room to capture it.
        let left_a_trace =
            matches!(edit, Edit::Write { .. } | Edit::Allocate { zeroed: None }) && stat.stamp() != node.stat.stamp();
        if let Some(edit) = applied.as_ref().ok().copied().or(left_a_trace.then_some(reserved)) {
            self.remember(&stat);
            self.report(caller, &Change::Edit { node, edit }, &stat)?;
            node.stat = stat;
        }
        applied.map(drop)
    }

    /// Makes one edit that is either done whole or not at all.
    pub(super) fn edit_whole(
        &self,
        caller: Caller,
        node: &mut Found,
        edit: Edit<'_>,
        apply: impl FnOnce(&OwnedFd) -> rustix::io::Result<()>,
    ) -> FsResult<()> {
        self.edit(caller, node, edit, |fd| Ok(apply(fd).map(|()| edit)?))
    }

    /// A daemon that is root keeps these bits where the caller would have lost them.
    fn drop_privileges(&self, caller: Caller, node: &mut Found) -> FsResult<()> {
        let Stat { mode, node: id, kind, .. } = node.stat;
        if without_privileges(mode) != mode && kind == crate::shell::Kind::File && self.daemon.uid == 0 {
            self.edit_whole(caller, node, Edit::Mode, |fd| beneath::chmod(fd, without_privileges(mode)))?;
            self.invalidations.push(crate::shell::Stale::Node(id));
        }
        Ok(())
    }

    pub(super) fn write_data(
        &self,
        caller: Caller,
        id: NodeId,
        asked: u64,
        data: &[u8],
        mode: WriteMode,
    ) -> FsResult<usize> {
        let _changing = self.changing.lock();
        let mut node = self.find(id)?;
        if mode.drop_privileges {
            self.drop_privileges(caller, &mut node)?;
        }
        // If the file grew or shrank behind the kernel's back, its end is not where it thinks.
        let at_end = mode.append && self.nodes.lock().get(id).is_some_and(|node| node.told_size == asked);
        let offset = if at_end { node.stat.size } else { asked };
        let mut written = 0;
        self.edit(caller, &mut node, Edit::Write { offset, data }, |fd| {
            written = rustix::io::pwrite(fd, data, offset)?;
            Ok(Edit::Write { offset, data: &data[..written] })
        })?;
        if let Some(node) = self.nodes.lock().get(id) {
            node.told_size = node.told_size.max(asked + written as u64);
        }
        if offset != asked {
            self.invalidations.push(crate::shell::Stale::Node(id));
        }
        Ok(written)
    }

    pub(super) fn change_attrs(&self, caller: Caller, id: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        let _changing = self.changing.lock();
        let node = &mut self.find(id)?;
        let SetAttrs { mode, uid, gid, size, atime, mtime, drop_privileges } = set;
        // Truncating sets the time by itself, which is no explicit change.
        let mtime = mtime.filter(|&mtime| size.is_none() || mtime != SetTime::Now);
        if let Some(size) = size {
            if drop_privileges {
                self.drop_privileges(caller, node)?;
            }
            self.edit_whole(caller, node, Edit::Truncate, |fd| rustix::fs::ftruncate(fd, size))?;
        }
        // `chown(-1, -1)` arrives with nothing set, and still drops privileges.
        if uid.is_some() || gid.is_some() || (mode.is_none() && size.is_none() && atime.is_none() && mtime.is_none()) {
            self.edit_whole(caller, node, Edit::Owner { uid, gid }, |fd| beneath::chown(fd, uid, gid))?;
        }
        if let Some(mode) = mode {
            self.edit_whole(caller, node, Edit::Mode, |fd| beneath::chmod(fd, mode))?;
        }
        if atime.is_some() || mtime.is_some() {
            let spec = |time| match time {
                Some(SetTime::At(time)) => Timespec::from(time),
                Some(SetTime::Now) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
                None => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            };
            let times = Timestamps { last_access: spec(atime), last_modification: spec(mtime) };
            let edit = Edit::Times { atime: atime.is_some(), mtime: mtime.is_some() };
            self.edit_whole(caller, node, edit, |fd| beneath::set_times(fd, &times))?;
        }
        Ok(self.tell(&node.stat))
    }

    pub(super) fn allocate(&self, caller: Caller, id: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        let edit = Edit::Allocate { zeroed: (!matches!(how, Allocate::Reserve { .. })).then_some((offset, length)) };
        let _changing = self.changing.lock();
        let node = &mut self.find(id)?;
        self.edit_whole(caller, node, edit, |fd| rustix::fs::fallocate(fd, how.flags(), offset, length))?;
        self.tell(&node.stat);
        Ok(())
    }
}
