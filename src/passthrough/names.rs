//! Adding, removing and moving the names of nodes that exist.

use std::os::fd::OwnedFd;

use rustix::fs::{AtFlags, OFlags, RenameFlags};

use super::find::DiskSlot;
use super::nodes::{Access, Handle, PreparedPin};
use super::{Change, Passthrough};
use crate::beneath::{self, Stat};
use crate::os::paths;
use crate::shell::{Attrs, Caller, FsResult, Kind, NodeId, RenameMode, Slot};

fn rename_flags(mode: RenameMode) -> RenameFlags {
    match mode {
        RenameMode::Replace => RenameFlags::empty(),
        RenameMode::NoReplace => RenameFlags::NOREPLACE,
        RenameMode::Exchange => RenameFlags::EXCHANGE,
        RenameMode::Whiteout { replace: true } => RenameFlags::WHITEOUT,
        RenameMode::Whiteout { replace: false } => RenameFlags::WHITEOUT | RenameFlags::NOREPLACE,
    }
}

impl Passthrough {
    pub(super) fn add_link(&self, caller: Caller, node: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        let _changing = self.changing.lock();
        let existing = self.find(node)?;
        let fd = self.handle(node, Access::Path)?;
        let DiskSlot { dir, path } = self.locate(slot)?;
        let change = Change::Link { existing: &existing, path: &path };
        self.observer.before(caller, &change)?;

        rustix::fs::linkat(rustix::fs::CWD, paths::of_fd(&fd), &dir, slot.name, AtFlags::SYMLINK_FOLLOW)?;
        let stat = self.root.stat_of(&fd)?;
        self.remember_dir(&dir);
        self.remember(&stat);
        self.report(caller, &change, &stat)?;
        let attrs = self.introduce(Some(slot), &stat);
        self.release_if_program(&stat);
        Ok(attrs)
    }

    pub(super) fn remove(&self, caller: Caller, slot: Slot<'_>, flags: AtFlags) -> FsResult<()> {
        let _changing = self.changing.lock();
        let DiskSlot { dir, path } = self.locate(slot)?;
        let stat = self.root.stat_at(&dir, slot.name)?;
        let pin = self.prepare_to_unname(&dir, slot, &stat)?;
        let change = Change::Remove { path: &path, stat: &stat };
        self.observer.before(caller, &change)?;
        {
            let _naming = self.naming.write();
            rustix::fs::unlinkat(&dir, slot.name, flags)?;
            self.nodes.lock().remove_name(stat.node, slot, pin);
            self.remember_dir(&dir);
        }
        self.report(caller, &change, &stat)
    }

    pub(super) fn move_name(&self, caller: Caller, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        let exchange = mode == RenameMode::Exchange;
        let _changing = self.changing.lock();
        let source = self.locate(from)?;
        let target = self.locate(to)?;
        let rename = || rustix::fs::renameat_with(&source.dir, from.name, &target.dir, to.name, rename_flags(mode));

        let moved = self.root.stat_at(&source.dir, from.name)?;
        let other = beneath::optional(self.root.stat_at(&target.dir, to.name))?;
        if other.is_some_and(|other| other.node == moved.node) {
            // Between two names of one file, a rename does nothing.
            return Ok(rename()?);
        }
        let pin = match &other {
            Some(replaced) if !exchange => self.prepare_to_unname(&target.dir, to, replaced)?,
            _ => None,
        };
        let change =
            Change::Rename { from: &source.path, moved: &moved, to: &target.path, other: other.as_ref(), exchange };
        self.observer.before(caller, &change)?;
        {
            let _naming = self.naming.write();
            rename()?;
            let mut nodes = self.nodes.lock();
            nodes.add_name(moved.node, to);
            nodes.remove_name(moved.node, from, None);
            if let Some(other) = other {
                if exchange {
                    nodes.add_name(other.node, from);
                }
                nodes.remove_name(other.node, to, pin);
            }
            drop(nodes);
            self.remember_dir(&source.dir);
            self.remember_dir(&target.dir);
        }
        let stat = self.root.stat_at(&target.dir, to.name)?;
        // Moving it has changed its ctime, which is no reason to drop its content from the cache.
        self.remember_moved(&moved, &stat);
        self.report(caller, &change, &stat)
    }

    /// Gives a descriptor that keeps a node reachable once this name is gone, as it may still be open.
    fn prepare_to_unname(&self, dir: &OwnedFd, slot: Slot<'_>, stat: &Stat) -> FsResult<Option<PreparedPin>> {
        if stat.kind == Kind::Dir {
            self.await_deleted_files(dir, slot.name);
        }
        let held = self.nodes.lock().handle(stat.node);
        let mut handle = match held {
            Some(held) => held,
            None => Handle::new(beneath::open_name(dir, slot.name)?, Access::Path),
        };
        if stat.kind == Kind::File && self.root.filesystem().keeps_open_files_by_name() {
            let mut nodes = self.nodes.lock();
            if nodes.get(stat.node).is_some_and(|node| node.names.len() > 1) {
                // The kernel would not forget it, and the disk would keep this name for as long.
                nodes.close(stat.node);
                return Ok(None);
            }
            drop(nodes);
            // Such a disk keeps only a file that is really open.
            if handle.access == Access::Path
                && let Ok(fd) = beneath::force_reopen(&handle.fd, OFlags::RDONLY)
            {
                handle = Handle::new(fd, Access::Read);
            }
            self.deleted.lock().put(stat.node, ());
        }
        Ok(Some(self.nodes.lock().prepare_pin(stat.node, handle)))
    }
}
