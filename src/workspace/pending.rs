//! A workspace's state behind its one lock: the merged view, and the only way to change it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Base;
use super::content::Content;
use super::journal::Journal;
use super::tree::{Body, Change, Entry, Node, State, base_id, join, parent_of};
use crate::shell::{Attrs, FsError, FsResult, Kind, NodeId, Slot};

/// Every change comes through the kernel, or is announced to it.
pub const TTL: Duration = Duration::from_secs(3600);

/// A node that the kernel holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Known {
    references: u64,
    pub generation: u32,
    #[serde(with = "serde_bytes")]
    origin: Option<Vec<u8>>,
}

pub struct Pending {
    pub state: State,
    pub base: Arc<Base>,
    pub journal: Journal,
    pub content: Content,
    pub known: HashMap<NodeId, Known>,
    /// When each file that awaits promotion was last written.
    pub hot: HashMap<NodeId, Instant>,
}

/// ACLs would have to be kept in step with modes and inherited, which a workspace does not do.
pub fn is_acl(name: &[u8]) -> bool {
    name.starts_with(b"system.posix_acl_")
}

impl Pending {
    /// The node as it is now. One that is still only in the base comes without its xattrs.
    pub fn node(&self, id: NodeId) -> FsResult<Node> {
        if let Some(node) = self.state.tree.nodes.get(&id) {
            return Ok(Node::clone(node));
        }
        let origin = self.known.get(&id).and_then(|known| known.origin.as_deref());
        let origin = if id == NodeId::ROOT { &[][..] } else { origin.ok_or(FsError::Stale)? };
        self.base_node(origin)?.ok_or(FsError::Stale)
    }

    fn base_node(&self, origin: &[u8]) -> FsResult<Option<Node>> {
        Ok(self.base.find(origin)?.map(|Attrs { kind, mode, uid, gid, rdev, size, atime, mtime, ctime, .. }| Node {
            kind,
            mode,
            uid,
            gid,
            rdev,
            nlink: 1,
            size,
            atime,
            mtime,
            ctime,
            writing: false,
            parent: base_id(parent_of(origin)),
            origin: Some(origin.into()),
            body: Body::Base,
            xattrs: BTreeMap::new(),
        }))
    }

    /// The whole node, ready to be changed and committed. This is copy-up, short of content.
    pub fn lift(&self, id: NodeId, mut node: Node) -> FsResult<Node> {
        if let Some(origin) = node.origin.as_ref().filter(|_| !self.state.tree.nodes.contains_key(&id)) {
            let (shell, inner) = (&self.base.shell, self.base.require(origin)?.node);
            for name in shell.xattr_names(inner)?.into_iter().filter(|name| !is_acl(name)) {
                let value = shell.xattr(inner, &name)?;
                node.xattrs.insert(name, value);
            }
        }
        Ok(node)
    }

    pub fn lifted(&self, id: NodeId) -> FsResult<Node> {
        self.lift(id, self.node(id)?)
    }

    pub fn dir(&self, id: NodeId) -> FsResult<Node> {
        Some(self.node(id)?).filter(|node| node.kind == Kind::Dir).ok_or(FsError::NotDir)
    }

    /// What is at `slot`. `dir` is its parent.
    pub fn child(&self, dir: &Node, slot: Slot<'_>) -> FsResult<Option<(NodeId, Node)>> {
        let tree = &self.state.tree;
        match (tree.entries.get(&slot.parent).and_then(|entries| entries.get(slot.name)), &dir.origin) {
            (Some(Entry::Node(id)), _) => Ok(Some((*id, self.node(*id)?))),
            (Some(Entry::Tombstone), _) | (None, None) => Ok(None),
            (None, Some(origin)) => {
                let origin = join(origin, slot.name);
                let id = base_id(&origin);
                let changed = tree.nodes.get(&id).map(Box::as_ref);
                let holder = changed.map(|node| &node.origin).or(self.known.get(&id).map(|known| &known.origin));
                if holder.is_some_and(|holder| holder.as_ref() != Some(&origin)) {
                    return Err(FsError::Collision);
                }
                let node = if changed.is_some() { changed.cloned() } else { self.base_node(&origin)? };
                Ok(node.map(|node| (id, node)))
            }
        }
    }

    pub fn names(&self, id: NodeId, dir: &Node) -> FsResult<BTreeSet<Vec<u8>>> {
        let beneath = dir.origin.as_ref().map(|origin| self.base.names(origin)).transpose()?;
        let mut names: BTreeSet<_> = beneath.into_iter().flatten().collect();
        for (name, entry) in self.state.tree.entries.get(&id).into_iter().flatten() {
            match entry {
                Entry::Node(_) => names.insert(name.clone()),
                Entry::Tombstone => names.remove(name),
            };
        }
        Ok(names)
    }

    pub fn describe(&mut self, id: NodeId, node: &Node) -> Attrs {
        let &Node { kind, mode, uid, gid, rdev, nlink, size, atime, mtime, ctime, .. } = node;
        let mut attrs = Attrs { uid, gid, rdev, nlink, atime, ctime, ..Attrs::plain(id, kind, mode, size, mtime, TTL) };
        attrs.generation = self.known.get(&id).map_or(0, |known| known.generation);
        // Programs judge by this whether a file has holes, which matters only for a large one.
        if let Some(data) = node.body.data().filter(|_| size > 64 << 10) {
            let stat = self.content.file(data).ok().and_then(|file| rustix::fs::fstat(file).ok());
            attrs.blocks = stat.map_or(attrs.blocks, |stat| stat.st_blocks as u64);
        }
        attrs
    }

    /// As [`Self::describe`], and counts the reference that the kernel now holds.
    pub fn hand_out(&mut self, id: NodeId, node: &Node) -> Attrs {
        self.known
            .entry(id)
            .or_insert_with(|| Known { references: 0, generation: 0, origin: node.origin.clone() })
            .references += 1;
        self.describe(id, node)
    }

    pub fn forget(&mut self, id: NodeId, references: u64) {
        if let Some(known) = self.known.get_mut(&id) {
            known.references = known.references.saturating_sub(references);
            if known.references > 0 {
                return;
            }
        }
        self.known.remove(&id);
        // The journal needs no word of this, because opening it drops every nameless node.
        let tree = &mut self.state.tree;
        if let Some(node) = tree.nodes.get(&id).filter(|node| node.nlink == 0) {
            self.content.release(&node.body);
            tree.nodes.remove(&id);
            tree.entries.remove(&id);
            self.hot.remove(&id);
        }
    }

    /// Journals `changes` as one frame, then applies them. On failure nothing has changed.
    pub fn commit(&mut self, changes: Vec<Change>, frees_space: bool) -> FsResult<()> {
        self.journal.append(&changes, frees_space)?;
        for change in changes {
            let whole_tree = match &change {
                Change::Node(id, node) => {
                    self.state.tree.nodes.get(id).inspect(|old| self.content.release(&old.body));
                    self.content.retain(&node.body);
                    false
                }
                Change::Entry(..) => false,
                Change::Checkpoint(_) | Change::Revert | Change::Rebase(_) => true,
            };
            self.state.apply(change);
            if whole_tree {
                self.content.recount(&self.state);
            }
        }
        Ok(())
    }

    pub fn put(&mut self, id: NodeId, node: Node, frees_space: bool) -> FsResult<()> {
        self.commit(vec![Change::Node(id, node)], frees_space)
    }

    /// The changes that journal the exact times of the files being written.
    pub fn settled(&self) -> Vec<Change> {
        let writing = self.state.tree.nodes.iter().filter(|(_, node)| node.writing);
        writing.map(|(id, node)| Change::Node(*id, Node { writing: false, ..Node::clone(node) })).collect()
    }
}
