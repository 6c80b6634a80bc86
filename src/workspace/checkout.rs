//! A commit as a checkout would show it: with writable modes, and a `.git` file.

use std::time::Duration;

use super::worktree::{Worktree, is_dot_git};
use crate::git::{Settings, Snapshots};
use crate::shell::{Attrs, DirEntry, DirSink, FsResult, Kind, NodeId, Shell, Slot, slice};

const DOT_GIT: NodeId = NodeId(u64::MAX);
const TTL: Duration = Duration::from_secs(300);
/// Sharing inodes gains nothing under an overlay, and could make ids collide: hence `exact_times`.
const SETTINGS: Settings = Settings {
    attr_ttl: TTL,
    entry_ttl: TTL,
    tree_cache: Settings::TREE_CACHE,
    blob_cache: 32 << 20,
    exact_times: true,
};

pub struct Checkout {
    worktree: Worktree,
    snapshots: Snapshots,
    root: NodeId,
}

impl Checkout {
    pub fn open(worktree: Worktree) -> FsResult<Self> {
        let snapshots = Snapshots::new(&worktree.repository, SETTINGS);
        Ok(Self { root: snapshots.commit(worktree.commit)?.node, worktree, snapshots })
    }

    fn inner(&self, node: NodeId) -> NodeId {
        if node == NodeId::ROOT { self.root } else { node }
    }

    fn dress(&self, attrs: Attrs) -> Attrs {
        let node = if attrs.node == self.root { NodeId::ROOT } else { attrs.node };
        Attrs::plain(node, attrs.kind, attrs.mode | 0o200, attrs.size, self.worktree.time, attrs.attr_ttl)
    }
}

impl Shell for Checkout {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        if is_dot_git(slot.name) {
            return (slot.parent == NodeId::ROOT && slot.name == b".git").then(|| self.attrs(DOT_GIT)).transpose();
        }
        Ok(self.snapshots.lookup(Slot { parent: self.inner(slot.parent), ..slot })?.map(|attrs| self.dress(attrs)))
    }

    fn attrs(&self, node: NodeId) -> FsResult<Attrs> {
        if node == DOT_GIT {
            let size = self.worktree.dot_git().len() as u64;
            return Ok(Attrs::plain(node, Kind::File, 0o644, size, self.worktree.time, TTL));
        }
        Ok(self.dress(self.snapshots.attrs(self.inner(node))?))
    }

    fn enumerate(&self, dir: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        const LAST: u64 = i64::MAX as u64;
        let mut room = offset < LAST;
        self.snapshots.enumerate(self.inner(dir), offset, &mut |entry| {
            room = is_dot_git(entry.name) || sink(DirEntry { attrs: self.dress(entry.attrs), ..entry });
            room
        })?;
        if room && dir == NodeId::ROOT {
            sink(DirEntry { name: b".git", attrs: self.attrs(DOT_GIT)?, next: LAST });
        }
        Ok(())
    }

    fn read(&self, node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        if node != DOT_GIT {
            return self.snapshots.read(node, offset, size);
        }
        // Git reads this before the index, so mounting need not wait for the index to be built.
        self.worktree.ensure_index()?;
        Ok(slice(&self.worktree.dot_git(), offset, size))
    }

    fn read_link(&self, node: NodeId) -> FsResult<Vec<u8>> {
        self.snapshots.read_link(node)
    }

    fn invalidate(&self, _: NodeId) {
        self.snapshots.trim();
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.snapshots.forget(node, references);
    }
}
