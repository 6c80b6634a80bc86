//! The pending tree: how a workspace differs from its base.
//!
//! These types are the on-disk format. Add enum variants only at the end, and change nothing else
//! without raising the journal's version.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::base_path::BASE_IDS;
use super::origin::Origin;
use crate::shell::{Kind, NodeId};
use crate::time::Time;

/// The name of a file in the content directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct DataId(pub u64);

/// The BLAKE3 hash of a content file.
pub(crate) type DataHash = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Body {
    /// Whatever the base has at the node's `origin`.
    Base,
    Empty,
    Link(Vec<u8>),
    /// Content that is written in place.
    Hot(DataId),
    /// Content that has gone quiet, and that equal files share.
    Blob(DataId, DataHash),
}

impl Body {
    pub(crate) fn data(&self) -> Option<DataId> {
        match self {
            Self::Hot(data) | Self::Blob(data, _) => Some(*data),
            Self::Base | Self::Empty | Self::Link(_) => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct OverlayNode {
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// Zero while it is only open. A directory of the base keeps 1, which means "not counted".
    pub nlink: u32,
    pub size: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// Writes are not journalled one by one, so after a crash the content file has the true mtime.
    pub writing: bool,
    /// Meaningful for a directory.
    pub parent: NodeId,
    /// Its path in the base, wherever it has been moved since.
    #[serde(with = "serde_bytes")]
    pub origin: Option<Vec<u8>>,
    pub body: Body,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum OverlayEntry {
    Node(NodeId),
    /// Hides the base's entry of this name.
    Tombstone,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct PendingTree {
    /// Boxed, so that a growing table moves pointers rather than nodes.
    pub nodes: HashMap<NodeId, Box<OverlayNode>>,
    pub entries: HashMap<NodeId, BTreeMap<Vec<u8>, OverlayEntry>>,
}

impl PendingTree {
    /// Those that `is_open` stay.
    pub(crate) fn drop_nameless(&mut self, is_open: impl Fn(NodeId) -> bool) {
        self.nodes.retain(|id, node| node.nlink > 0 || is_open(*id));
        self.entries.retain(|dir, _| self.nodes.contains_key(dir));
    }
}

/// The tree as it was at `everfs commit`, which is what `everfs discard` returns to.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LastCommit {
    pub commit: String,
    pub tree: PendingTree,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct WorkspaceState {
    pub origin: Origin,
    pub tree: PendingTree,
    pub last_commit: Option<LastCommit>,
    /// Above every node and data id given out so far.
    next_id: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum TreeEdit {
    Node(NodeId, OverlayNode),
    Entry {
        dir: NodeId,
        name: Vec<u8>,
        /// `None` takes the name out of the pending tree.
        entry: Option<OverlayEntry>,
    },
    /// The tree as it is now has become this Git commit.
    Committed(String),
    /// Back to the last commit, or to the base if there is none.
    Revert,
    /// Start afresh on another base.
    Rebase(Origin),
}

impl WorkspaceState {
    pub(crate) fn new(origin: Origin) -> Self {
        Self { origin, tree: PendingTree::default(), last_commit: None, next_id: NodeId::ROOT.0 + 1 }
    }

    pub(crate) fn new_node_id(&mut self) -> NodeId {
        NodeId(self.take_id())
    }

    pub(crate) fn new_data_id(&mut self) -> DataId {
        DataId(self.take_id())
    }

    fn take_id(&mut self) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        id
    }

    /// Keeps the number of a node or of a content file from being given out again.
    pub(crate) fn note_id_used(&mut self, id: u64) {
        if id < BASE_IDS {
            self.next_id = self.next_id.max(id + 1);
        }
    }

    pub(crate) fn apply(&mut self, edit: TreeEdit) {
        match edit {
            TreeEdit::Node(id, node) => {
                self.note_id_used(id.0);
                if let Some(data) = node.body.data() {
                    self.note_id_used(data.0);
                }
                self.tree.nodes.insert(id, Box::new(node));
            }
            TreeEdit::Entry { dir, name, entry } => {
                let entries = self.tree.entries.entry(dir).or_default();
                if let Some(entry) = entry {
                    entries.insert(name, entry);
                } else {
                    entries.remove(&name);
                }
            }
            TreeEdit::Committed(commit) => {
                let mut tree = self.tree.clone();
                tree.drop_nameless(|_| false);
                self.last_commit = Some(LastCommit { commit, tree });
            }
            TreeEdit::Revert => self.revert(),
            TreeEdit::Rebase(origin) => {
                self.origin = origin;
                self.last_commit = None;
                self.revert();
            }
        }
    }

    fn revert(&mut self) {
        let kept = match &self.last_commit {
            Some(last_commit) => last_commit.tree.clone(),
            None => PendingTree::default(),
        };
        let dropped = std::mem::replace(&mut self.tree, kept);
        for (id, node) in dropped.nodes {
            // A program's nameless scratch file is no part of the work being dropped.
            if node.nlink == 0 && node.origin.is_none() {
                self.tree.nodes.entry(id).or_insert(node);
            }
        }
    }
}
