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

    /// Up to `limit` chunks, in no order.
    pub fn first_chunks(&self, limit: usize) -> Result<Vec<(Hash, Pos)>> {
        let sql = "SELECT hash, segment, offset FROM chunks LIMIT ?";
        self.all(sql, [int(limit as u64)], |row| Ok((row.get(0)?, position(row, 1)?)))
    }

    /// Visits every chunk, in no order.
    pub fn each_chunk(&self, mut visit: impl FnMut(Hash, Pos)) -> Result<()> {
        self.all("SELECT hash, segment, offset FROM chunks", [], |row| {
            visit(row.get(0)?, position(row, 1)?);
            Ok(())
        })?;
        Ok(())
    }

    pub(super) fn put_chunk(&self, hash: &Hash, pos: Pos) -> Result<()> {
        self.execute("REPLACE INTO chunks VALUES (?, ?, ?)", (hash, pos.segment, int(pos.offset)))
    }
}
