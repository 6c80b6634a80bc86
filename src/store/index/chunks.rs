//! Where in the packs each chunk is.

use super::columns::{int, position};
use super::database::Index;
use crate::Result;
use crate::opcode::Hash;
use crate::store::frames::Pos;

impl Index {
    pub fn chunk(&self, hash: &Hash) -> Result<Option<Pos>> {
        self.one("SELECT segment, offset FROM chunks WHERE hash = ?", [hash], |row| position(row, 0))
    }

    pub(super) fn put_chunk(&self, hash: &Hash, pos: Pos) -> Result<()> {
        self.execute("REPLACE INTO chunks VALUES (?, ?, ?)", (hash, pos.segment, int(pos.offset)))
    }
}
