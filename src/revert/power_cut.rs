//! What a power cut has done to the files that a revert was writing.
//!
//! History can have a change that never reached the file. The next mount then records the file as it finds it, perhaps
//! empty or missing, in nobody's name. That is the revert's own damage, and must not be kept as someone's later work.

use std::collections::BTreeSet;

use crate::Result;
use crate::history::History;
use crate::opcode::{Process, RelPath, Seq};

/// How much later than a revert's last surviving opcode the power can have gone, in nanoseconds.
const UNRECORDED_WORK: i64 = 30_000_000_000;

/// The opcodes up to `up_to` in which that was recorded. `own` are those of the revert.
pub(super) fn losses(history: &History, own: &BTreeSet<Seq>, up_to: Seq) -> Result<BTreeSet<Seq>> {
    let mut losses = BTreeSet::new();
    let Some(first) = own.first() else { return Ok(losses) };
    let mut changed: BTreeSet<RelPath> = BTreeSet::new();
    let mut cut_by = 0;
    for indexed in history.index.ops_between(first.previous(), up_to.min(history.seq))? {
        let record = history.record(indexed.pos)?;
        let Some(op) = record.op() else { continue };
        if own.contains(&indexed.seq) {
            for step in op.steps() {
                changed.insert(step.path().clone());
                changed.extend(step.renamed_from().cloned());
            }
            cut_by = record.time + UNRECORDED_WORK;
            continue;
        }
        // A file that someone has edited since the reboot is younger.
        let is_from_before = record.stamp.is_none_or(|stamp| stamp.ctime.as_nanos() <= cut_by);
        let path = op.path();
        let was_changed = changed.contains(path) || path.prefixes().any(|above| changed.contains(&above));
        if record.process.name == Process::OUTSIDE && is_from_before && was_changed {
            losses.insert(indexed.seq);
        }
    }
    Ok(losses)
}
