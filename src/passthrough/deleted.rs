//! Deleted files on a disk that keeps them under a made-up name for as long as they are open, as NFS and libfuse do.
//!
//! The daemon is not told of `close`, so it holds each file that it deletes until the kernel forgets it. On such a disk
//! the file is then still in its directory for a moment, which no program should notice.

use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use lru::LruCache;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::Passthrough;
use crate::beneath::{self, Stat};
use crate::shell::NodeId;

/// Far more than are waiting to be closed at any time.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// A file that stays for this long is really open, and keeps its directory as it would without the mount.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) type LatelyDeleted = LruCache<NodeId, ()>;

pub(super) fn none_deleted() -> LatelyDeleted {
    let mut deleted = LruCache::unbounded();
    deleted.resize(REMEMBERED);
    deleted
}

impl Passthrough {
    /// Such a name that someone else has left behind stays in sight, so that it can be removed.
    pub(super) fn is_deleted_here(&self, name: &[u8], stat: &Stat) -> bool {
        self.root.filesystem().is_name_of_deleted_file(name)
            && (self.deleted.lock().contains(&stat.node) || self.nodes.lock().pinned(stat.node).is_some())
    }

    /// Such a disk keeps nothing but files, so it may give the number of a deleted directory to the next new node, while a
    /// program is still inside. `stat` is of a node that has been found under a name.
    pub(super) fn notice_reused_number(&self, stat: &Stat) {
        if stat.generation != 0 {
            return;
        }
        let mut nodes = self.nodes.lock();
        if nodes.pinned(stat.node).is_some_and(|pinned| self.root.stat_of(&pinned.fd).is_err()) {
            nodes.pass_on_number(stat);
        }
    }

    /// Before a change that needs the directory at `name` to be empty.
    pub(super) fn await_deleted_files(&self, parent: &OwnedFd, name: &[u8]) {
        if !self.root.filesystem().keeps_open_files_by_name() {
            return;
        }
        let began = Instant::now();
        while began.elapsed() < PATIENCE && self.holds_only_deleted_files(parent, name) == Ok(true) {
            std::thread::sleep(Duration::from_millis(1));
            self.closer.finish();
        }
    }

    fn holds_only_deleted_files(&self, parent: &OwnedFd, name: &[u8]) -> Result<bool, Errno> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let names = beneath::names(&rustix::fs::openat(parent, name, flags, Mode::empty())?)?;
        let filesystem = self.root.filesystem();
        Ok(!names.is_empty() && names.iter().all(|name| filesystem.is_name_of_deleted_file(name)))
    }
}
