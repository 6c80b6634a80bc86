//! What the kernel knows: nodes, the names that led to them, and a few open descriptors.

use std::borrow::Cow;
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::beneath::Stat;
use crate::opcode::RelPath;
use crate::os::handover::{Handover, KeptFd};
use crate::shell::{Kind, Name, Names, NodeId, Slot};
use crate::time::Time;

/// What a descriptor is good for. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Access {
    Path,
    Read,
    Write,
}

#[derive(Clone)]
pub struct Handle {
    pub fd: Arc<OwnedFd>,
    pub access: Access,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Node {
    pub names: Names<NodeId>,
    references: u64,
    /// How many names of other nodes are in this directory, and need it for their paths.
    children: u64,
    pub generation: u32,
    /// As this daemon last saw them. If the disk differs, something bypassed the mount.
    pub seen: (Time, u64),
    /// Where the kernel believes the file to end.
    pub told_size: u64,
}

pub struct Nodes {
    nodes: FxHashMap<NodeId, Node>,
    /// The only way to nodes that have no name left, until the kernel forgets them.
    pinned: FxHashMap<NodeId, Handle>,
    recent: LruCache<NodeId, Handle>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedNodes<'a> {
    nodes: Cow<'a, FxHashMap<NodeId, Node>>,
    pinned: Vec<(NodeId, KeptFd, Access)>,
}

impl Nodes {
    pub(super) fn new() -> Self {
        let root = Node { references: 1, ..Node::default() };
        Self {
            nodes: FxHashMap::from_iter([(NodeId::ROOT, root)]),
            pinned: FxHashMap::default(),
            recent: LruCache::new(const { NonZeroUsize::new(128).unwrap() }),
        }
    }

    pub fn save(&self, handover: &mut Handover) -> Result<SavedNodes<'_>> {
        let pinned =
            self.pinned.iter().map(|(&node, handle)| Ok((node, handover.keep(handle.fd.clone())?, handle.access)));
        Ok(SavedNodes { pinned: pinned.collect::<Result<_>>()?, nodes: Cow::Borrowed(&self.nodes) })
    }

    pub fn restore(saved: SavedNodes<'_>) -> Result<Self> {
        let nodes = saved.nodes.into_owned();
        let pinned =
            saved.pinned.into_iter().map(|(node, fd, access)| Ok((node, Handle { fd: Arc::new(fd.take()?), access })));
        Ok(Self { pinned: pinned.collect::<Result<_>>()?, nodes, ..Self::new() })
    }

    /// Whether a deleted file may still hold space.
    pub fn has_pinned(&self) -> bool {
        !self.pinned.is_empty()
    }

    pub fn get(&mut self, node: NodeId) -> Option<&mut Node> {
        self.nodes.get_mut(&node)
    }

    pub fn ids(&self) -> Vec<NodeId> {
        self.nodes.keys().copied().collect()
    }

    /// The path by which the node was last reached.
    pub fn path(&self, mut node: NodeId) -> Option<RelPath> {
        let mut names = Vec::new();
        while node != NodeId::ROOT {
            // Renames that bypass the mount can leave a loop.
            let (parent, name) = self.nodes.get(&node)?.names.last().filter(|_| names.len() < self.nodes.len())?;
            names.push(name.as_slice());
            node = *parent;
        }
        Some(RelPath::from_names(names.into_iter().rev()))
    }

    /// The kernel is being told of this node, by `slot` unless it has no name.
    pub fn reference(&mut self, slot: Option<Slot<'_>>, stat: &Stat) {
        let fresh = || Node { generation: stat.generation, seen: (stat.mtime, stat.size), ..Node::default() };
        let node = self.nodes.entry(stat.node).or_insert_with(fresh);
        node.references += 1;
        let reborn = std::mem::replace(&mut node.generation, stat.generation) != stat.generation;
        let Some(slot) = slot else { return };
        let known = |(parent, name): &(NodeId, Name)| *parent == slot.parent && name[..] == *slot.name;
        if !reborn && node.names.iter().any(known) {
            return;
        }
        let outdated = if reborn || stat.kind == Kind::Dir || stat.nlink == 1 {
            std::mem::take(&mut node.names)
        } else {
            Names::new()
        };
        self.add_name(stat.node, slot);
        outdated.into_iter().for_each(|(parent, _)| self.leave(parent));
        if reborn {
            self.recent.pop(&stat.node);
        }
    }

    pub fn add_name(&mut self, id: NodeId, slot: Slot<'_>) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.names.push((slot.parent, Name::from_slice(slot.name)));
        if let Some(parent) = self.nodes.get_mut(&slot.parent) {
            parent.children += 1;
        }
        if let Some(handle) = self.pinned.remove(&id) {
            self.recent.put(id, handle);
        }
    }

    /// `pin` is kept if this was the node's last known name.
    pub fn remove_name(&mut self, id: NodeId, slot: Slot<'_>, pin: Option<Handle>) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        let known = node.names.iter().position(|(parent, name)| *parent == slot.parent && name[..] == *slot.name);
        known.map(|at| node.names.remove(at));
        if let Some(pin) = pin.filter(|_| node.names.is_empty()) {
            self.pin(id, pin);
        }
        if known.is_some() {
            self.leave(slot.parent);
        }
    }

    pub fn pin(&mut self, node: NodeId, handle: Handle) {
        self.recent.pop(&node);
        self.pinned.insert(node, handle);
    }

    pub fn pinned(&self, node: NodeId) -> Option<Handle> {
        self.pinned.get(&node).cloned()
    }

    pub fn handle(&mut self, node: NodeId) -> Option<Handle> {
        self.pinned(node).or_else(|| self.recent.get(&node).cloned())
    }

    pub fn keep(&mut self, node: NodeId, handle: Handle) {
        match self.pinned.get_mut(&node) {
            Some(pinned) => *pinned = handle,
            None => drop(self.recent.put(node, handle)),
        }
    }

    pub fn close(&mut self, node: NodeId) {
        self.recent.pop(&node);
    }

    /// Returns a descriptor to be closed outside the lock: that can free a whole file.
    pub fn forget(&mut self, id: NodeId, references: u64) -> Option<Handle> {
        let node = self.nodes.get_mut(&id).filter(|_| id != NodeId::ROOT)?;
        node.references = node.references.saturating_sub(references);
        let handle = (node.references == 0).then(|| self.pinned.remove(&id).or_else(|| self.recent.pop(&id)));
        self.collect(id);
        handle.flatten()
    }

    fn leave(&mut self, parent: NodeId) {
        if let Some(node) = self.nodes.get_mut(&parent) {
            node.children = node.children.saturating_sub(1);
            self.collect(parent);
        }
    }

    fn collect(&mut self, id: NodeId) {
        let mut candidates = vec![id];
        while let Some(id) = candidates.pop() {
            if self.nodes.get(&id).is_none_or(|node| node.references > 0 || node.children > 0) {
                continue;
            }
            for (parent, _) in self.nodes.remove(&id).into_iter().flat_map(|node| node.names) {
                if let Some(node) = self.nodes.get_mut(&parent) {
                    node.children = node.children.saturating_sub(1);
                    candidates.push(parent);
                }
            }
        }
    }
}
