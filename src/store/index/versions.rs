//! What each node was like, as of any seq.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::columns::{HistoryNode, seal, unseal};
use super::database::Index;
use crate::opcode::{Seq, Stamp};
use crate::shell::Kind;
use crate::store::extents::{ExtentEdit, Extents};
use crate::time::Time;
use crate::{Error, Result};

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
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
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
            xattrs: BTreeMap::new(),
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

impl Index {
    pub fn entry(&self, node: HistoryNode, seq: Seq) -> Result<NodeVersion> {
        let sql = "SELECT state FROM states WHERE node = ? AND seq <= ? ORDER BY seq DESC LIMIT 1";
        let sealed: Option<Vec<u8>> = self.one(sql, (node, seq), |row| row.get(0))?;
        let sealed = sealed.ok_or_else(|| Error::damaged(format!("the index lacks node {node}")))?;
        Ok(NodeVersion { node, state: unseal(&sealed)? })
    }

    pub fn extents(&self, entry: &NodeVersion) -> Result<Extents> {
        let sql = "SELECT edit FROM states WHERE node = ? AND seq BETWEEN ? AND ? AND edit IS NOT NULL ORDER BY seq";
        let params = (entry.node, entry.state.base, entry.state.content_seq);
        let edits: Vec<Vec<u8>> = self.all(sql, params, |row| row.get(0))?;
        let mut extents = Extents::default();
        for sealed in edits {
            extents.apply(unseal(&sealed)?);
        }
        Ok(extents)
    }

    /// Whether pruning has taken the content of this version. Its extents and size are then an earlier one's.
    pub fn is_thinned(&self, entry: &NodeVersion) -> Result<bool> {
        if entry.state.kind != Kind::File {
            return Ok(false);
        }
        let sql = "SELECT edit FROM states WHERE node = ? AND seq = ? AND edit IS NOT NULL";
        let sealed: Option<Vec<u8>> = self.one(sql, (entry.node, entry.state.content_seq), |row| row.get(0))?;
        let Some(sealed) = sealed else { return Ok(false) };
        Ok(matches!(unseal(&sealed)?, ExtentEdit::Thinned(_)))
    }

    /// The seqs at which the content of `node` changed, in order.
    pub fn content_seqs(&self, node: HistoryNode) -> Result<Vec<Seq>> {
        self.all("SELECT seq FROM states WHERE node = ? AND edit IS NOT NULL ORDER BY seq", [node], |row| row.get(0))
    }

    /// Without an `edit`, one that the same seq has already stored is kept.
    pub(super) fn put_state(&self, node: HistoryNode, state: &NodeState, edit: Option<&ExtentEdit>) -> Result<()> {
        let sql = "INSERT INTO states VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET state = ?3, edit = coalesce(?4, edit)";
        self.execute(sql, (node, state.seq, seal(state)?, edit.map(seal).transpose()?))
    }
}
