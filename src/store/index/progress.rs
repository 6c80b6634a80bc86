//! How far the index has come.

use serde::{Deserialize, Serialize};

use super::columns::{HistoryNode, seal, unseal};
use super::database::Index;
use super::tree::ROOT;
use crate::Result;
use crate::opcode::Seq;
use crate::store::Head;
use crate::store::frames::Pos;

/// An index of another version is rebuilt.
const VERSION: u32 = 2;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    version: u32,
    pub generation: u64,
    pub journal: Pos,
    pub(super) packs: Pos,
    pub seq: Seq,
    /// Of the last record.
    pub time: i64,
    /// When the first import was complete.
    pub began: Option<i64>,
    pub(super) last_node: HistoryNode,
    /// Saves up to this seq have been ended by a mark or a sync.
    pub boundary: Seq,
    /// The seq of the last mark.
    pub(super) marked: Seq,
    /// Files last changed up to this seq are known to have reached the disk.
    pub flushed: Seq,
}

impl Progress {
    /// Of an index that holds only the root.
    pub(super) fn start(generation: u64) -> Self {
        Self { version: VERSION, generation, last_node: ROOT, ..Self::default() }
    }

    /// Whether indexing can go on from here to `head`.
    pub(super) fn leads_to(&self, head: &Head) -> bool {
        self.version == VERSION
            && self.generation == head.generation
            && self.journal <= head.journal
            && self.packs <= head.packs
    }
}

impl Index {
    pub fn progress(&self) -> Result<Progress> {
        let sealed: Option<Vec<u8>> = self.one("SELECT value FROM progress", [], |row| row.get(0))?;
        unseal(&sealed.unwrap_or_default())
    }

    pub(super) fn put_progress(&self, progress: &Progress) -> Result<()> {
        self.execute("REPLACE INTO progress VALUES (0, ?)", [seal(progress)?])
    }
}
