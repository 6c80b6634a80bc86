//! Nodes and their names, as of any seq.

use serde::{Deserialize, Serialize};

use super::{HistoryNode, Index, seal, unseal};
use crate::opcode::{RelPath, Seq, Stamp};
use crate::shell::Kind;
use crate::store::extents::{ExtentEdit, Extents};
use crate::time::Time;
use crate::{Error, Result};

pub const ROOT: HistoryNode = HistoryNode(1);
/// The `died` of a name that still exists.
pub const ALIVE: Seq = Seq(i64::MAX as u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeState {
    /// A file, a directory or a symlink.
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Only when it was set on purpose.
    pub atime: Option<Time>,
    pub mtime: Time,
    pub target: Vec<u8>,
    pub xattrs: std::collections::BTreeMap<Vec<u8>, Vec<u8>>,
    pub stamp: Option<Stamp>,
    /// When anything about the node last changed.
    pub seq: Seq,
    /// When its content last changed.
    pub content_seq: Seq,
    /// When its extents were last stored whole.
    pub(super) base: Seq,
    /// How many more edits may be stacked on those.
    pub(super) edits_left: u64,
}

impl NodeState {
    pub fn new(kind: Kind, mode: u32, seq: Seq) -> Self {
        Self {
            kind,
            mode,
            uid: 0,
            gid: 0,
            size: 0,
            atime: None,
            mtime: Time::default(),
            target: Vec::new(),
            xattrs: Default::default(),
            stamp: None,
            seq,
            content_seq: seq,
            base: seq,
            edits_left: 0,
        }
    }
}

/// A node as it was at some moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeVersion {
    pub node: HistoryNode,
    pub state: NodeState,
}

impl NodeVersion {
    pub fn is_dir(&self) -> bool {
        self.state.kind == Kind::Dir
    }
}

#[derive(Clone, Debug)]
pub struct Link {
    pub parent: HistoryNode,
    pub name: Vec<u8>,
    pub born: Seq,
    pub died: Seq,
    pub node: HistoryNode,
}

impl Index {
    pub(super) fn put_root(&self) -> Result<()> {
        self.put_state(ROOT, &NodeState::new(Kind::Dir, 0o755, Seq::ZERO), None)
    }

    pub(super) fn put_state(&self, node: HistoryNode, state: &NodeState, edit: Option<&ExtentEdit>) -> Result<()> {
        let sql = "INSERT INTO states VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET state = ?3, edit = coalesce(?4, edit)";
        self.run(sql, (node, state.seq, seal(state)?, edit.map(seal).transpose()?))
    }

    /// The links that satisfy an SQL condition.
    pub fn links(&self, condition: &str, params: impl rusqlite::Params) -> Result<Vec<Link>> {
        self.all(&format!("SELECT parent, name, born, died, node FROM links WHERE {condition}"), params, |row| {
            Ok(Link { parent: row.get(0)?, name: row.get(1)?, born: row.get(2)?, died: row.get(3)?, node: row.get(4)? })
        })
    }

    pub fn child(&self, parent: HistoryNode, name: &[u8], seq: Seq) -> Result<Option<HistoryNode>> {
        let sql = "SELECT node, died FROM links WHERE parent = ? AND name = ? AND born <= ? ORDER BY born DESC LIMIT 1";
        let last = self.one(sql, (parent, name, seq), |row| Ok((row.get(0)?, row.get::<_, Seq>(1)?)))?;
        Ok(last.filter(|&(_, died)| died > seq).map(|(node, _)| node))
    }

    /// In the order of their names.
    pub fn children(&self, parent: HistoryNode, seq: Seq) -> Result<Vec<Link>> {
        self.links("parent = ?1 AND +born <= ?2 AND +died > ?2 ORDER BY name", (parent, seq))
    }

    pub fn node_at(&self, path: &RelPath, seq: Seq) -> Result<Option<HistoryNode>> {
        path.names().try_fold(Some(ROOT), |node, name| node.map_or(Ok(None), |parent| self.child(parent, name, seq)))
    }

    pub fn entry(&self, node: HistoryNode, seq: Seq) -> Result<NodeVersion> {
        let sql = "SELECT state FROM states WHERE node = ? AND seq <= ? ORDER BY seq DESC LIMIT 1";
        let state = self.one(sql, (node, seq), |row| row.get::<_, Vec<u8>>(0))?;
        Ok(NodeVersion {
            node,
            state: unseal(&state.ok_or_else(|| Error::damaged(format!("the index lacks node {node}")))?)?,
        })
    }

    pub fn entry_at(&self, path: &RelPath, seq: Seq) -> Result<Option<NodeVersion>> {
        self.node_at(path, seq)?.map(|node| self.entry(node, seq)).transpose()
    }

    fn names_of(&self, node: HistoryNode, seq: Seq) -> Result<Vec<Link>> {
        self.links("node = ?1 AND +born <= ?2 AND +died > ?2", (node, seq))
    }

    /// The path of a link that exists at `seq`.
    pub fn path_of(&self, link: &Link, seq: Seq) -> Result<RelPath> {
        let (mut names, mut seen) = (vec![link.name.clone()], std::collections::HashSet::new());
        let mut parent = link.parent;
        while parent != ROOT {
            let above = self.names_of(parent, seq)?.pop().filter(|_| seen.insert(parent));
            let above = above.ok_or_else(|| Error::damaged(format!("the index has no path to node {parent}")))?;
            parent = above.parent;
            names.push(above.name);
        }
        Ok(RelPath::from_names(names.iter().rev().map(Vec::as_slice)))
    }

    /// Every path that leads to `node`.
    pub fn paths_of(&self, node: HistoryNode, seq: Seq) -> Result<Vec<RelPath>> {
        self.names_of(node, seq)?.iter().map(|link| self.path_of(link, seq)).collect()
    }

    /// Visits `top` and all below it, each directory before what it holds.
    pub fn walk(&self, top: &RelPath, seq: Seq, mut visit: impl FnMut(&RelPath, NodeVersion)) -> Result<()> {
        let _held = self.hold()?;
        let mut stack = Vec::from_iter(self.node_at(top, seq)?.map(|node| (top.clone(), node)));
        let mut dirs = std::collections::HashSet::new();
        while let Some((path, node)) = stack.pop() {
            let entry = self.entry(node, seq)?;
            let is_dir = entry.is_dir();
            if is_dir && !dirs.insert(node) {
                return Err(Error::damaged(format!("the index has a directory loop at {path}")));
            }
            visit(&path, entry);
            if is_dir {
                stack.extend(self.children(node, seq)?.iter().rev().map(|link| (path.join(&link.name), link.node)));
            }
        }
        Ok(())
    }

    pub fn extents(&self, entry: &NodeVersion) -> Result<Extents> {
        let sql = "SELECT edit FROM states WHERE node = ? AND seq BETWEEN ? AND ? AND edit IS NOT NULL ORDER BY seq";
        let mut extents = Extents::default();
        for edit in
            self.all(sql, (entry.node, entry.state.base, entry.state.content_seq), |row| row.get::<_, Vec<u8>>(0))?
        {
            extents.apply(unseal(&edit)?);
        }
        Ok(extents)
    }
}
