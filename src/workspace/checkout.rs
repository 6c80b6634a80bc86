//! A commit as a checkout would show it: with writable modes, and a `.git` file.

use std::time::Duration;

use super::git_index::is_dot_git;
use super::worktree::Worktree;
use crate::git::{Settings, Snapshots};
use crate::shell::{Attrs, DirEntry, DirSink, FsResult, Kind, NodeId, Shell, Slot, slice};

const DOT_GIT: NodeId = NodeId(u64::MAX);
/// The offset after `.git`, which is listed last.
const END_OF_LISTING: u64 = i64::MAX as u64;
const TTL: Duration = Duration::from_secs(300);
/// Sharing inodes gains nothing under an overlay, and could make ids collide: hence `exact_times`.
const SETTINGS: Settings = Settings {
    attr_ttl: TTL,
    entry_ttl: TTL,
    tree_cache: Settings::TREE_CACHE,
    blob_cache: 32 << 20,
    exact_times: true,
};

pub(crate) struct Checkout {
    worktree: Worktree,
    snapshots: Snapshots,
    root: NodeId,
}

impl Checkout {
    pub(crate) fn open(worktree: Worktree) -> FsResult<Self> {
        let snapshots = Snapshots::new(&worktree.repository, SETTINGS);
        let root = snapshots.commit(worktree.commit)?.node;
        Ok(Self { worktree, snapshots, root })
    }

    /// The id that `snapshots` has for this node.
    fn inner(&self, node: NodeId) -> NodeId {
        if node == NodeId::ROOT { self.root } else { node }
    }

    /// Makes attributes from `snapshots` those of a file that was checked out.
    fn dress(&self, attrs: Attrs) -> Attrs {
        let node = if attrs.node == self.root { NodeId::ROOT } else { attrs.node };
        Attrs::plain(node, attrs.kind, attrs.mode | 0o200, attrs.size, self.worktree.time, attrs.attr_ttl)
    }
}

impl Shell for Checkout {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        if slot.parent == NodeId::ROOT && slot.name == b".git" {
            return Ok(Some(self.attrs(DOT_GIT)?));
        }
        if is_dot_git(slot.name) {
            return Ok(None);
        }
        let found = self.snapshots.lookup(Slot { parent: self.inner(slot.parent), ..slot })?;
        Ok(found.map(|attrs| self.dress(attrs)))
    }

    fn attrs(&self, node: NodeId) -> FsResult<Attrs> {
        if node == DOT_GIT {
            let size = self.worktree.dot_git().len() as u64;
            return Ok(Attrs::plain(node, Kind::File, 0o644, size, self.worktree.time, TTL));
        }
        Ok(self.dress(self.snapshots.attrs(self.inner(node))?))
    }

    fn enumerate(&self, dir: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let mut has_room = offset < END_OF_LISTING;
        self.snapshots.enumerate(self.inner(dir), offset, &mut |entry| {
            has_room = is_dot_git(entry.name) || sink(DirEntry { attrs: self.dress(entry.attrs), ..entry });
            has_room
        })?;
        if has_room && dir == NodeId::ROOT {
            sink(DirEntry { name: b".git", attrs: self.attrs(DOT_GIT)?, next: END_OF_LISTING });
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
