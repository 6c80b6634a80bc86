//! Joins the packs to the index, which is derived from them and so cannot be known to them.

use super::frames::Pos;
use super::index::Index;
use super::packs::ChunkLocations;
use crate::Result;
use crate::opcode::Hash;

impl ChunkLocations for Index {
    fn locate(&self, hash: &Hash) -> Result<Option<Pos>> {
        self.chunk(hash)
    }
}
