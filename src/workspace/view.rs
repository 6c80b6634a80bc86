//! A workspace's state behind its one lock: the merged view, and the only way to change it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::base::{Base, TTL};
use super::base_path::{base_id, join, parent_of};
use super::content::ContentFiles;
use super::journal::{SpaceEffect, WorkspaceJournal};
use super::source::ContentSource;
use super::trail::Trail;
use super::tree::{Body, OverlayEntry, OverlayNode, TreeEdit, WorkspaceState};
use crate::shell::{Attrs, FsError, FsResult, Kind, NodeId, NodeMap, Slot};
use crate::time::Time;

/// Programs judge by its blocks whether a file has holes, which matters only for one larger than this.
const EXACT_BLOCKS_ABOVE: u64 = 64 << 10;

/// A node that the kernel holds. Part of the upgrade state.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct HeldNode {
    references: u64,
    pub generation: u32,
    #[serde(with = "serde_bytes")]
    origin: Option<Vec<u8>>,
}

/// What a name leads to.
pub(crate) struct FoundNode {
    pub id: NodeId,
    pub node: OverlayNode,
}

/// The pending tree laid over the base.
pub(crate) struct MergedView {
    pub state: WorkspaceState,
    pub base: Arc<dyn Base>,
    pub trail: Trail,
    pub journal: WorkspaceJournal,
    pub content: ContentFiles,
    pub held: NodeMap<HeldNode>,
    /// When each file that awaits promotion was last written.
    pub hot: HashMap<NodeId, Instant>,
}

/// ACLs would have to be kept in step with modes and inherited, which a workspace does not do.
pub(crate) fn is_acl(name: &[u8]) -> bool {
    name.starts_with(b"system.posix_acl_")
}

/// The nodes count as written just now, so each is promoted after a quiet second.
pub(crate) fn hot_from_now(ids: Vec<NodeId>) -> HashMap<NodeId, Instant> {
    ids.into_iter().map(|id| (id, Instant::now())).collect()
}

impl MergedView {
    /// The node as it is now. One that is still only in the base comes without its xattrs.
    pub(crate) fn node(&self, id: NodeId) -> FsResult<OverlayNode> {
        if let Some(node) = self.state.tree.nodes.get(&id) {
            return Ok(OverlayNode::clone(node));
        }
        let origin: &[u8] = if id == NodeId::ROOT {
            &[]
        } else {
            self.held.get(&id).and_then(|held| held.origin.as_deref()).ok_or(FsError::Stale)?
        };
        self.base_node(origin)?.ok_or(FsError::Stale)
    }

    fn base_node(&self, origin: &[u8]) -> FsResult<Option<OverlayNode>> {
        let attrs = match self.base.find(origin)? {
            Some(attrs) => attrs,
            None if self.trail.leads_through(origin) => {
                Attrs::plain(NodeId::ROOT, Kind::Dir, 0o755, 0, Time::default(), TTL)
            }
            None => return Ok(None),
        };
        Ok(Some(OverlayNode {
            kind: attrs.kind,
            mode: attrs.mode,
            uid: attrs.uid,
            gid: attrs.gid,
            rdev: attrs.rdev,
            nlink: 1,
            size: attrs.size,
            atime: attrs.atime,
            mtime: attrs.mtime,
            ctime: attrs.ctime,
            writing: false,
            parent: base_id(parent_of(origin)),
            origin: Some(origin.into()),
            body: Body::Base,
            xattrs: BTreeMap::new(),
        }))
    }

    /// The whole node, ready to be changed and put back. This is copy-up, short of content.
    pub(crate) fn lift(&self, id: NodeId, mut node: OverlayNode) -> FsResult<OverlayNode> {
        if let Some(origin) = &node.origin
            && !self.state.tree.nodes.contains_key(&id)
        {
            node.xattrs = self.base.xattrs(origin)?;
            node.xattrs.retain(|name, _| !is_acl(name));
        }
        Ok(node)
    }

    pub(crate) fn lifted(&self, id: NodeId) -> FsResult<OverlayNode> {
        self.lift(id, self.node(id)?)
    }

    pub(crate) fn dir(&self, id: NodeId) -> FsResult<OverlayNode> {
        let node = self.node(id)?;
        if node.kind != Kind::Dir {
            return Err(FsError::NotDir);
        }
        Ok(node)
    }

    pub(crate) fn at(&self, slot: Slot<'_>) -> FsResult<Option<FoundNode>> {
        self.child(&self.dir(slot.parent)?, slot)
    }

    /// As [`Self::at`], for a caller that already has the parent, `dir`.
    pub(crate) fn child(&self, dir: &OverlayNode, slot: Slot<'_>) -> FsResult<Option<FoundNode>> {
        let entry = self.state.tree.entries.get(&slot.parent).and_then(|entries| entries.get(slot.name));
        match entry {
            Some(OverlayEntry::Node(id)) => Ok(Some(FoundNode { id: *id, node: self.node(*id)? })),
            Some(OverlayEntry::Tombstone) => Ok(None),
            None => match &dir.origin {
                Some(origin) => self.found_in_base(&join(origin, slot.name)),
                None => Ok(None),
            },
        }
    }

    /// The node that has this path in the base, with the changes made to it since.
    fn found_in_base(&self, origin: &[u8]) -> FsResult<Option<FoundNode>> {
        // The id is a hash of the path, so another path may have taken it.
        let id = base_id(origin);
        if let Some(changed) = self.state.tree.nodes.get(&id) {
            if changed.origin.as_deref() != Some(origin) {
                return Err(FsError::Collision);
            }
            return Ok(Some(FoundNode { id, node: OverlayNode::clone(changed) }));
        }
        if let Some(held) = self.held.get(&id)
            && held.origin.as_deref() != Some(origin)
        {
            return Err(FsError::Collision);
        }
        Ok(self.base_node(origin)?.map(|node| FoundNode { id, node }))
    }

    pub(crate) fn names(&self, id: NodeId, dir: &OverlayNode) -> FsResult<BTreeSet<Vec<u8>>> {
        let mut names = BTreeSet::new();
        if let Some(origin) = &dir.origin {
            names.extend(self.base.names(origin)?);
            names.extend(self.trail.names_in(origin).cloned());
        }
        if let Some(entries) = self.state.tree.entries.get(&id) {
            for (name, entry) in entries {
                match entry {
                    OverlayEntry::Node(_) => names.insert(name.clone()),
                    OverlayEntry::Tombstone => names.remove(name),
                };
            }
        }
        Ok(names)
    }

    pub(crate) fn source(&mut self, node: &OverlayNode) -> FsResult<ContentSource> {
        if node.kind == Kind::Dir {
            return Err(FsError::IsDir);
        }
        if let Some(data) = node.body.data() {
            return Ok(ContentSource::File(self.content.file(data)?));
        }
        if node.body == Body::Base
            && let Some(origin) = &node.origin
        {
            return Ok(ContentSource::Base(self.base.clone(), origin.clone()));
        }
        Ok(ContentSource::Empty)
    }

    pub(crate) fn describe(&mut self, id: NodeId, node: &OverlayNode) -> Attrs {
        let mut attrs = Attrs {
            generation: self.held.get(&id).map_or(0, |held| held.generation),
            uid: node.uid,
            gid: node.gid,
            rdev: node.rdev,
            nlink: node.nlink,
            atime: node.atime,
            ctime: node.ctime,
            ..Attrs::plain(id, node.kind, node.mode, node.size, node.mtime, TTL)
        };
        // The base converts some files, and shows some that are still being changed.
        if node.body == Body::Base
            && let Some(origin) = &node.origin
            && let Ok(Some(in_base)) = self.base.find(origin)
        {
            attrs.size = in_base.size;
            attrs.blocks = in_base.blocks;
            attrs.attr_ttl = in_base.attr_ttl;
            attrs.entry_ttl = in_base.entry_ttl;
        }
        if node.size > EXACT_BLOCKS_ABOVE
            && let Some(data) = node.body.data()
            && let Ok(file) = self.content.file(data)
            && let Ok(stat) = rustix::fs::fstat(file)
        {
            attrs.blocks = stat.st_blocks as u64;
        }
        attrs
    }

    /// Whether the node's size is not known before a filter program has run.
    pub(crate) fn awaits_filter(&self, node: &OverlayNode) -> bool {
        node.body == Body::Base && node.origin.as_ref().is_some_and(|origin| self.base.awaits_filter(origin))
    }

    /// The nodes that the kernel holds. It never looks up the root, and always holds it.
    pub(crate) fn held_ids(&self) -> impl Iterator<Item = NodeId> {
        self.held.keys().copied().chain([NodeId::ROOT])
    }

    /// Without its base, a workspace cannot tell which names are free.
    pub(crate) fn check_writable(&self) -> FsResult<()> {
        if self.base.is_gone() { Err(FsError::ReadOnly) } else { Ok(()) }
    }

    /// As [`Self::describe`], and counts the reference that the kernel now holds.
    pub(crate) fn hand_out(&mut self, id: NodeId, node: &OverlayNode) -> Attrs {
        let first_time = || HeldNode { references: 0, generation: 0, origin: node.origin.clone() };
        self.held.get_or_insert_with(id, first_time).references += 1;
        self.describe(id, node)
    }

    /// Gives references back. A node that is left with neither a reference nor a name is dropped.
    pub(crate) fn forget(&mut self, id: NodeId, references: u64) {
        if let Some(mut held) = self.held.get_mut(id) {
            held.references = held.references.saturating_sub(references);
            if held.references > 0 {
                return;
            }
        }
        self.held.remove(id);
        // The journal needs no word of this, because opening it drops every nameless node.
        let tree = &mut self.state.tree;
        if let Some(node) = tree.nodes.get(&id)
            && node.nlink == 0
        {
            self.content.release(&node.body);
            tree.nodes.remove(&id);
            tree.entries.remove(&id);
            self.hot.remove(&id);
        }
    }

    /// Journals `edits` as one frame, then applies them. On failure nothing has changed.
    pub(crate) fn apply(&mut self, edits: Vec<TreeEdit>, space: SpaceEffect) -> FsResult<()> {
        self.check_writable()?;
        self.journal.append(&edits, space)?;
        for edit in edits {
            match &edit {
                TreeEdit::Node(id, node) => {
                    if let Some(old) = self.state.tree.nodes.get(id) {
                        self.content.release(&old.body);
                    }
                    self.content.retain(&node.body);
                    if let Some(origin) = &node.origin {
                        self.trail.add(origin);
                    }
                    self.state.apply(edit);
                }
                TreeEdit::Entry { .. } => self.state.apply(edit),
                TreeEdit::Committed(_) | TreeEdit::Revert | TreeEdit::Rebase(_) => {
                    self.state.apply(edit);
                    self.content.recount(&self.state);
                    self.trail = Trail::of(&self.state.tree);
                }
            }
        }
        Ok(())
    }

    pub(crate) fn put(&mut self, id: NodeId, node: OverlayNode, space: SpaceEffect) -> FsResult<()> {
        self.apply(vec![TreeEdit::Node(id, node)], space)
    }

    /// The edits that journal the exact times of the files being written.
    pub(crate) fn edits_for_exact_times(&self) -> Vec<TreeEdit> {
        let mut edits = Vec::new();
        for (id, node) in &self.state.tree.nodes {
            if node.writing {
                edits.push(TreeEdit::Node(*id, OverlayNode { writing: false, ..OverlayNode::clone(node) }));
            }
        }
        edits
    }
}
