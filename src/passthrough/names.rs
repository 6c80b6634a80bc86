//! Changes to what directories hold.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RenameFlags};

use super::nodes::{Access, Handle};
use super::{Change, Passthrough};
use crate::beneath::{self, Stat};
use crate::os::paths;
use crate::shell::{Attrs, Caller, FsError, FsResult, Kind, NewMode, NodeId, RenameMode, Slot};

pub enum New<'a> {
    File,
    Dir,
    Symlink(&'a [u8]),
    Special(Kind, u32),
}

const NEW_FILE: OFlags = OFlags::RDWR.union(OFlags::CLOEXEC);

impl Passthrough {
    /// The mode to create with, and whether a default ACL takes the place of the umask.
    fn mode_in(&self, caller: Caller, dir: &OwnedFd, new: NewMode) -> (u32, bool) {
        let inherits = beneath::xattr(dir, b"system.posix_acl_default").is_ok();
        let mode = if inherits { new.mode } else { new.masked() };
        // The daemon will be the first owner, and must lend nobody its identity.
        (if self.is_for_another(caller) { mode & !0o6000 } else { mode }, inherits)
    }

    fn is_for_another(&self, caller: Caller) -> bool {
        (caller.uid, caller.gid) != (self.daemon.uid, self.daemon.gid)
    }

    /// Gives a new node to the caller, where the daemon is able to.
    fn hand_over(&self, caller: Caller, dir: &OwnedFd, node: &OwnedFd, new: NewMode) -> FsResult<()> {
        let group = (self.root.stat_of(dir)?.mode & 0o2000 == 0).then_some(caller.gid);
        if beneath::chown(node, Some(caller.uid), group).is_ok() && new.mode & 0o6000 != 0 {
            let stat = self.root.stat_of(node)?;
            if !matches!(stat.kind, Kind::Dir | Kind::Symlink) {
                beneath::chmod(node, stat.mode | (new.mode & 0o6000))?;
            }
        }
        Ok(())
    }

    /// The daemon's own change to a directory is none behind the kernel's back.
    pub(super) fn changed_dir(&self, dir: &OwnedFd) {
        if let Ok(stat) = self.root.stat_of(dir) {
            self.remember(&stat);
        }
    }

    pub(super) fn add(&self, caller: Caller, slot: Slot<'_>, what: &New<'_>, new: NewMode) -> FsResult<Attrs> {
        let _changing = self.changing.lock();
        let (dir, path) = self.parent(slot)?;
        let (mode, inherits) = self.mode_in(caller, &dir, new);
        let symlink_target = if let New::Symlink(target) = what { Some(*target) } else { None };
        let change = Change::Add { path: &path, is_dir: matches!(what, New::Dir), symlink_target, inherits };
        self.observer.before(&change)?;
        let mode = Mode::from_raw_mode(mode);
        let by_name =
            |()| rustix::fs::openat(&dir, slot.name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
        let fd = match *what {
            New::File => rustix::fs::openat(&dir, slot.name, NEW_FILE | OFlags::CREATE | OFlags::EXCL, mode),
            New::Dir => rustix::fs::mkdirat(&dir, slot.name, mode).and_then(by_name),
            New::Symlink(target) => rustix::fs::symlinkat(target, &dir, slot.name).and_then(by_name),
            New::Special(kind, rdev) => {
                let kind = match kind {
                    Kind::Fifo => FileType::Fifo,
                    Kind::Socket => FileType::Socket,
                    Kind::CharDevice => FileType::CharacterDevice,
                    Kind::BlockDevice => FileType::BlockDevice,
                    Kind::File | Kind::Dir | Kind::Symlink => return Err(FsError::Invalid),
                };
                let device = rustix::fs::makedev((rdev >> 8) & 0xfff, (rdev & 0xff) | ((rdev >> 12) & 0xfff00));
                rustix::fs::mknodat(&dir, slot.name, kind, mode, device).and_then(by_name)
            }
        }?;
        if self.is_for_another(caller) {
            self.hand_over(caller, &dir, &fd, new)?;
        }
        let stat = self.root.stat_of(&fd)?;
        self.changed_dir(&dir);
        self.report(caller, &change, &stat)?;
        let attrs = self.introduce(Some(slot), &stat);
        if matches!(what, New::File) {
            self.nodes.lock().keep(stat.node, Handle { fd: Arc::new(fd), access: Access::Write });
        }
        Ok(attrs)
    }

    pub(super) fn add_unnamed(&self, caller: Caller, dir: NodeId, new: NewMode) -> FsResult<Attrs> {
        let _naming = self.naming.read();
        let dir = self.root.dir(&self.path(dir)?)?;
        let mode = Mode::from_raw_mode(self.mode_in(caller, &dir, new).0);
        let fd = rustix::fs::openat(&dir, ".", NEW_FILE | OFlags::TMPFILE, mode)?;
        if self.is_for_another(caller) {
            self.hand_over(caller, &dir, &fd, new)?;
        }
        let attrs = self.introduce(None, &self.root.stat_of(&fd)?);
        self.nodes.lock().pin(attrs.node, Handle { fd: Arc::new(fd), access: Access::Write });
        // The kernel takes one link away itself.
        Ok(Attrs { nlink: 1, ..attrs })
    }

    pub(super) fn add_link(&self, caller: Caller, node: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        let _changing = self.changing.lock();
        let (existing, fd) = (self.find(node)?, self.handle(node, Access::Path)?);
        let (dir, path) = self.parent(slot)?;
        let change = Change::Link { existing: &existing, path: &path };
        self.observer.before(&change)?;
        rustix::fs::linkat(rustix::fs::CWD, paths::of_fd(&fd), &dir, slot.name, AtFlags::SYMLINK_FOLLOW)?;
        let stat = self.root.stat_of(&fd)?;
        self.changed_dir(&dir);
        self.report(caller, &change, &stat)?;
        Ok(self.introduce(Some(slot), &stat))
    }

    /// A descriptor that keeps a node reachable once this name is gone, as it may still be open.
    fn pin(&self, dir: &OwnedFd, name: &[u8], stat: &Stat) -> FsResult<Handle> {
        if let Some(held) = self.nodes.lock().handle(stat.node) {
            return Ok(held);
        }
        let fd = rustix::fs::openat(dir, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Handle { fd: Arc::new(fd), access: Access::Path })
    }

    pub(super) fn remove(&self, caller: Caller, slot: Slot<'_>, flags: AtFlags) -> FsResult<()> {
        let _changing = self.changing.lock();
        let (dir, path) = self.parent(slot)?;
        let stat = self.root.stat_at(&dir, slot.name)?;
        let pin = self.pin(&dir, slot.name, &stat)?;
        let change = Change::Remove { path: &path, stat: &stat };
        self.observer.before(&change)?;
        {
            let _naming = self.naming.write();
            rustix::fs::unlinkat(&dir, slot.name, flags)?;
            self.nodes.lock().remove_name(stat.node, slot, Some(pin));
            self.changed_dir(&dir);
        }
        self.report(caller, &change, &stat)
    }

    pub(super) fn move_name(&self, caller: Caller, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        let flags = match mode {
            RenameMode::Replace => RenameFlags::empty(),
            RenameMode::NoReplace => RenameFlags::NOREPLACE,
            RenameMode::Exchange => RenameFlags::EXCHANGE,
            RenameMode::Whiteout { replace: true } => RenameFlags::WHITEOUT,
            RenameMode::Whiteout { replace: false } => RenameFlags::WHITEOUT | RenameFlags::NOREPLACE,
        };
        let exchange = mode == RenameMode::Exchange;
        let _changing = self.changing.lock();
        let ((from_dir, from_path), (to_dir, to_path)) = (self.parent(from)?, self.parent(to)?);
        let rename = || rustix::fs::renameat_with(&from_dir, from.name, &to_dir, to.name, flags);
        let moved = self.root.stat_at(&from_dir, from.name)?;
        let other = beneath::optional(self.root.stat_at(&to_dir, to.name))?;
        if other.is_some_and(|other| other.node == moved.node) {
            // Between two names of one file, a rename does nothing.
            return Ok(rename()?);
        }
        let pin = other.filter(|_| !exchange).map(|other| self.pin(&to_dir, to.name, &other)).transpose()?;
        let change = Change::Rename { from: &from_path, moved: &moved, to: &to_path, other: other.as_ref(), exchange };
        self.observer.before(&change)?;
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
            [&from_dir, &to_dir].into_iter().for_each(|dir| self.changed_dir(dir));
        }
        self.report(caller, &change, &self.root.stat_at(&to_dir, to.name)?)
    }
}
