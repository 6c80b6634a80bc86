//! The moments of history: when each opcode was made and where the journal has it, which moments
//! are boundaries, and which have been pruned.

use rusqlite::Row;

use super::columns::{int, position};
use super::database::Index;
use crate::Result;
use crate::opcode::{Record, RunId, Seq};
use crate::store::frames::Pos;

/// The first opcode with some seq. Only after pruning can there be more than one.
#[derive(Clone, Copy, Debug)]
pub struct IndexedOp {
    pub seq: Seq,
    pub time: i64,
    /// In the journal.
    pub pos: Pos,
}

impl IndexedOp {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self { seq: row.get(0)?, time: row.get(1)?, pos: position(row, 2)? })
    }
}

/// Two moments that are kept, and between which all have been pruned.
#[derive(Clone, Copy, Debug)]
pub struct PrunedGap {
    pub earlier: Seq,
    pub later: Seq,
}

impl Index {
    pub fn first_op_after(&self, seq: Seq) -> Result<Option<IndexedOp>> {
        let sql = "SELECT seq, time, segment, offset FROM ops WHERE seq > ? ORDER BY seq LIMIT 1";
        self.one(sql, [seq], IndexedOp::from_row)
    }

    pub fn last_op_up_to(&self, seq: Seq) -> Result<Option<IndexedOp>> {
        let sql = "SELECT seq, time, segment, offset FROM ops WHERE seq <= ? ORDER BY seq DESC LIMIT 1";
        self.one(sql, [seq], IndexedOp::from_row)
    }

    /// Without those of the runs inside it.
    pub fn ops_of_run(&self, run: RunId, up_to: Seq) -> Result<Vec<IndexedOp>> {
        let sql = "SELECT seq, time, segment, offset FROM ops WHERE run = ? AND seq <= ?";
        self.all(sql, (run, up_to), IndexedOp::from_row)
    }

    /// Of the last opcode made up to the time `nanos`.
    pub fn seq_at_time(&self, nanos: i64) -> Result<Option<Seq>> {
        let sql = "SELECT seq FROM ops WHERE time <= ? ORDER BY time DESC, seq DESC LIMIT 1";
        self.one(sql, [nanos], |row| row.get(0))
    }

    /// Oldest first.
    pub fn all_ops(&self) -> Result<Vec<IndexedOp>> {
        self.all("SELECT seq, time, segment, offset FROM ops ORDER BY seq", [], IndexedOp::from_row)
    }

    /// The opcodes made after the time `since` and up to `nanos`, whose successor, if any, was made
    /// after `nanos`. Only a clock that was set back makes it more than one.
    pub fn last_ops_before(&self, since: i64, nanos: i64) -> Result<Vec<Seq>> {
        let sql = "SELECT seq FROM ops AS op WHERE time > ?1 AND time <= ?2
                   AND coalesce((SELECT time > ?2 FROM ops WHERE seq > op.seq ORDER BY seq LIMIT 1), 1)";
        self.all(sql, (since, nanos), |row| row.get(0))
    }

    /// At most `limit` of the moments up to `seq`.
    pub fn some_moments_up_to(&self, seq: Seq, limit: usize) -> Result<Vec<Seq>> {
        self.all("SELECT seq FROM ops WHERE seq <= ? LIMIT ?", (seq, int(limit as u64)), |row| row.get(0))
    }

    pub(super) fn add_op(&self, record: &Record, pos: Pos) -> Result<()> {
        let row = (record.seq, record.time, record.process.run, pos.segment, int(pos.offset));
        self.execute("INSERT OR IGNORE INTO ops VALUES (?, ?, ?, ?, ?)", row)
    }

    pub fn first_boundary(&self) -> Result<Option<Seq>> {
        let first = self.one("SELECT min(seq) FROM boundaries", [], |row| row.get::<_, Option<Seq>>(0))?;
        Ok(first.flatten())
    }

    pub fn last_boundary_up_to(&self, seq: Seq) -> Result<Option<Seq>> {
        self.one("SELECT seq FROM boundaries WHERE seq <= ? ORDER BY seq DESC LIMIT 1", [seq], |row| row.get(0))
    }

    /// Oldest first.
    pub fn boundaries_between(&self, after: Seq, up_to: Seq) -> Result<Vec<Seq>> {
        self.all("SELECT seq FROM boundaries WHERE seq > ? AND seq <= ?", (after, up_to), |row| row.get(0))
    }

    pub(super) fn add_boundary(&self, seq: Seq) -> Result<()> {
        self.execute("REPLACE INTO boundaries VALUES (?)", [seq])
    }

    /// `None` if `seq` has not been pruned.
    pub fn gap_around(&self, seq: Seq) -> Result<Option<PrunedGap>> {
        let sql = "SELECT after, before FROM pruned WHERE after < ?1 AND before > ?1";
        self.one(sql, [seq], |row| Ok(PrunedGap { earlier: row.get(0)?, later: row.get(1)? }))
    }

    /// Whether pruning has reached past `seq`.
    pub fn is_pruned_past(&self, seq: Seq) -> Result<bool> {
        self.any("SELECT 1 FROM pruned WHERE before > ?", [seq])
    }

    pub(super) fn add_gap(&self, gap: PrunedGap) -> Result<()> {
        self.execute("REPLACE INTO pruned VALUES (?, ?)", (gap.later, gap.earlier))
    }
}
