//! The pending tree: how a workspace differs from its base.
//!
//! These types are the on-disk format. Add enum variants only at the end, and change nothing else
//! without raising the journal's version.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::Origin;
use crate::shell::{Kind, NodeId, digest};
use crate::time::Time;

/// The name of a file in the content directory.
pub type DataId = u64;
pub type Hash = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// Whatever the base has at the node's `origin`.
    Base,
    Empty,
    Link(Vec<u8>),
    /// Content that is written in place.
    Hot(DataId),
    /// Content that has gone quiet, and that equal files share.
    Blob(DataId, Hash),
}

impl Body {
    pub fn data(&self) -> Option<DataId> {
        match self {
            Self::Hot(data) | Self::Blob(data, _) => Some(*data),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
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
pub enum Entry {
    Node(NodeId),
    /// Hides the base's entry of this name.
    Tombstone,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tree {
    /// Boxed, so that a growing table moves pointers rather than nodes.
    pub nodes: HashMap<NodeId, Box<Node>>,
    pub entries: HashMap<NodeId, BTreeMap<Vec<u8>, Entry>>,
}

impl Tree {
    pub fn drop_nameless(&mut self) {
        self.nodes.retain(|_, node| node.nlink > 0);
        self.entries.retain(|dir, _| self.nodes.contains_key(dir));
    }
}

/// The tree as it was at `everfs commit`, which is what `everfs discard` returns to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    pub commit: String,
    pub tree: Tree,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    pub origin: Origin,
    pub tree: Tree,
    pub checkpoint: Option<Checkpoint>,
    /// Above every node and data id given out so far.
    pub next_id: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Change {
    Node(NodeId, Node),
    Entry(NodeId, Vec<u8>, Option<Entry>),
    Checkpoint(String),
    /// Back to the checkpoint, or to the base if there is none.
    Revert,
    /// Start afresh on another base.
    Rebase(Origin),
}

/// Ids from here up belong to nodes of the base.
pub const BASE_IDS: u64 = 1 << 62;

/// A base node's id depends only on its path there, so it outlasts copy-up, renames and remounts.
pub fn base_id(origin: &[u8]) -> NodeId {
    if origin.is_empty() { NodeId::ROOT } else { NodeId(digest(&[origin]) >> 2 | BASE_IDS) }
}

pub fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    if dir.is_empty() { name.into() } else { [dir, b"/", name].concat() }
}

pub fn parent_of(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

impl State {
    pub fn new(origin: Origin) -> Self {
        Self { origin, tree: Tree::default(), checkpoint: None, next_id: NodeId::ROOT.0 + 1 }
    }

    pub fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id - 1
    }

    pub fn bodies(&self) -> impl Iterator<Item = &Body> {
        let kept = self.checkpoint.iter().flat_map(|checkpoint| checkpoint.tree.nodes.values());
        self.tree.nodes.values().chain(kept).map(|node| &node.body)
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Node(id, node) => {
                let used = [Some(id.0), node.body.data()].into_iter().flatten().filter(|id| *id < BASE_IDS);
                self.next_id = used.map(|id| id + 1).fold(self.next_id, u64::max);
                self.tree.nodes.insert(id, Box::new(node));
            }
            Change::Entry(dir, name, Some(entry)) => _ = self.tree.entries.entry(dir).or_default().insert(name, entry),
            Change::Entry(dir, name, None) => _ = self.tree.entries.entry(dir).or_default().remove(&name),
            Change::Checkpoint(commit) => {
                let mut tree = self.tree.clone();
                tree.drop_nameless();
                self.checkpoint = Some(Checkpoint { commit, tree });
            }
            Change::Revert => {
                let kept = self.checkpoint.as_ref().map(|checkpoint| checkpoint.tree.clone());
                let old = std::mem::replace(&mut self.tree, kept.unwrap_or_default());
                // A program's nameless scratch file is no part of the work being dropped.
                for (id, node) in old.nodes.into_iter().filter(|(_, node)| node.nlink == 0 && node.origin.is_none()) {
                    self.tree.nodes.entry(id).or_insert(node);
                }
            }
            Change::Rebase(origin) => {
                (self.origin, self.checkpoint) = (origin, None);
                self.apply(Change::Revert);
            }
        }
    }
}
