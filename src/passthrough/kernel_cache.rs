//! Keeps what the kernel has cached in step with the disk: notes what it is told, and has it drop
//! what changed behind its back.

use std::os::fd::OwnedFd;

use super::Passthrough;
use super::nodes::LastSeen;
use crate::beneath::Stat;
use crate::opcode::RelPath;
use crate::shell::{Attrs, NodeId, Slot, Stale};

impl Passthrough {
    /// Has the kernel drop what it has cached about nodes that were changed behind its back.
    pub fn revalidate(&self) {
        let ids = self.nodes.lock().ids();
        for node in ids {
            let _naming = self.naming.read();
            // Finding a node invalidates it if it has changed, and its names if they are gone.
            let _ = self.find(node);
        }
    }

    /// Has the kernel drop what it has cached about `path`.
    pub fn invalidate_path(&self, path: &RelPath) {
        let Some(parent) = self.known_node_at(&path.parent()) else { return };
        let node = self.known_node_at(path).unwrap_or(parent);
        self.invalidations.push(Stale::Node(node));
        self.invalidations.push(Stale::Entry(parent, path.name().to_vec()));
    }

    /// What is at `path`, if the kernel knows of it.
    fn known_node_at(&self, path: &RelPath) -> Option<NodeId> {
        let Ok(Some(stat)) = self.root.stat(path) else { return None };
        let is_known = self.nodes.lock().get(stat.node).is_some();
        is_known.then_some(stat.node)
    }

    pub(super) fn to_attrs(&self, stat: &Stat) -> Attrs {
        Attrs {
            node: stat.node,
            generation: stat.generation,
            kind: stat.kind,
            mode: stat.mode,
            size: stat.size,
            blocks: stat.blocks,
            nlink: stat.nlink,
            uid: stat.uid,
            gid: stat.gid,
            rdev: stat.rdev,
            atime: stat.atime,
            mtime: stat.mtime,
            ctime: stat.ctime,
            attr_ttl: self.ttl,
            entry_ttl: self.ttl,
        }
    }

    /// The attributes of a node for the kernel, which thereby learns its size.
    pub(super) fn tell(&self, stat: &Stat) -> Attrs {
        if let Some(node) = self.nodes.lock().get(stat.node) {
            node.told_size = stat.size;
        }
        self.to_attrs(stat)
    }

    /// As [`Self::tell`], when the kernel also gains a reference.
    pub(super) fn introduce(&self, slot: Option<Slot<'_>>, stat: &Stat) -> Attrs {
        self.nodes.lock().reference(slot, stat);
        self.notice(stat);
        self.tell(stat)
    }

    /// Drops the kernel's cache of content that changed behind its back.
    pub(super) fn notice(&self, stat: &Stat) {
        let has_changed = self.remember(stat);
        if has_changed {
            self.invalidations.push(Stale::Node(stat.node));
        }
    }

    /// Returns whether the node differs from how it was last seen.
    pub(super) fn remember(&self, stat: &Stat) -> bool {
        let now = LastSeen::of(stat);
        let mut nodes = self.nodes.lock();
        let Some(node) = nodes.get(stat.node) else { return false };
        let has_changed = node.seen != now;
        node.seen = now;
        has_changed
    }

    /// The daemon's own change to a directory is none behind the kernel's back.
    pub(super) fn remember_dir(&self, dir: &OwnedFd) {
        if let Ok(stat) = self.root.stat_of(dir) {
            self.remember(&stat);
        }
    }
}
