//! Lets file watchers hear of a discard.
//!
//! The kernel reports only the system calls that go through a mount, and a discard is none. So the
//! command makes calls around it that say the same. None of them is needed, so none may fail it.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags, Timespec, Timestamps, UTIME_OMIT};

use super::losses::{Loss, LostWork};
use crate::beneath::Root;
use crate::opcode::RelPath;
use crate::shell::Kind;

/// With less room than this, the journal's reserve is left for the discard itself.
const MIN_FREE: u64 = 64 << 20;
const ASIDE: &str = ".everfs-discarding";

pub(crate) struct Announcement<'a> {
    pub mountpoint: &'a Path,
    pub losses: &'a [Loss],
}

impl Announcement<'_> {
    fn has_room(&self) -> bool {
        rustix::fs::statvfs(self.mountpoint).is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) > MIN_FREE)
    }

    /// Deletes what is about to go, and makes an empty file for each that is about to come back.
    pub(crate) fn before(&self) {
        let Ok(root) = Root::open(self.mountpoint) else { return };
        if !self.has_room() {
            return;
        }
        for Loss { path, work, is_dir } in self.losses {
            let Ok(dir) = root.dir(&path.parent()) else { continue };
            match work {
                LostWork::Created if *is_dir => remove_tree(&root, path),
                LostWork::Created => _ = rustix::fs::unlinkat(dir, path.name(), AtFlags::empty()),
                LostWork::Deleted if !is_dir => {
                    let flags = OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY | OFlags::CLOEXEC;
                    let _ = rustix::fs::openat(dir, path.name(), flags, Mode::RUSR | Mode::WUSR);
                }
                LostWork::Deleted | LostWork::Modified | LostWork::Staged => {}
            }
        }
    }

    /// Reports each path that is there now as modified, and each directory that came back as moved in.
    pub(crate) fn after(&self) {
        let Ok(root) = Root::open(self.mountpoint) else { return };
        let has_room = self.has_room();
        for Loss { path, work, is_dir } in self.losses {
            let Ok(dir) = root.dir(&path.parent()) else { continue };
            if *work == LostWork::Deleted && *is_dir && has_room {
                move_in_again(&dir, path.name());
            } else if !touch(&root, &dir, path.name()) {
                touch(&root, &dir, b".");
            }
        }
    }
}

/// It enters no other mount, and follows no symlink.
fn remove_tree(root: &Root, top: &RelPath) {
    let mut stack = vec![top.clone()];
    let mut dirs = Vec::new();
    while let Some(path) = stack.pop() {
        let Ok(dir) = root.dir(&path) else { continue };
        if rustix::fs::fstat(&dir).map(|stat| stat.st_dev) != rustix::fs::fstat(root.fd()).map(|stat| stat.st_dev) {
            continue;
        }
        for (name, stat) in root.list(&path).unwrap_or_default() {
            if stat.kind == Kind::Dir {
                stack.push(path.join(&name));
            } else {
                let _ = rustix::fs::unlinkat(&dir, name, AtFlags::empty());
            }
        }
        dirs.push(path);
    }
    for path in dirs.iter().rev() {
        let _ =
            root.dir(&path.parent()).and_then(|parent| rustix::fs::unlinkat(parent, path.name(), AtFlags::REMOVEDIR));
    }
}

/// Sets the time that the file has already. Returns whether there is such a file.
fn touch(root: &Root, dir: &OwnedFd, name: &[u8]) -> bool {
    let Ok(stat) = root.stat_at(dir, name) else { return false };
    let last_access = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
    let last_modification = Timespec { tv_sec: stat.mtime.secs, tv_nsec: stat.mtime.nanos.into() };
    let _ = rustix::fs::utimensat(dir, name, &Timestamps { last_access, last_modification }, AtFlags::SYMLINK_NOFOLLOW);
    true
}

/// A watcher that is told of a new directory looks into it, and watches it from then on.
fn move_in_again(dir: &OwnedFd, name: &[u8]) {
    if rustix::fs::renameat_with(dir, name, dir, ASIDE, RenameFlags::NOREPLACE).is_ok() {
        let _ = rustix::fs::renameat(dir, ASIDE, dir, name);
    }
}
