//! Finds others' work in a repository that the reverted changes both made and deleted.

use std::collections::BTreeSet;

use super::compound::{CompoundPlan, Conflict, Goal, Scene, Stretch};
use super::git;
use super::selection::author;
use crate::Result;
use crate::history::History;
use crate::opcode::{Process, RelPath, Seq};

/// Someone else's last change.
struct Work {
    who: Process,
    /// A moment that has it.
    at: Seq,
}

/// A conflict for each such repository that lies outside `claims`.
pub(super) fn conflicts(scene: &Scene<'_>, claims: &BTreeSet<RelPath>) -> Result<Vec<CompoundPlan>> {
    let Goal::TakeBack { touched, selected, since } = scene.goal else { return Ok(Vec::new()) };
    let history = scene.history;
    let mut plans: Vec<CompoundPlan> = Vec::new();
    for (path, stretches) in touched {
        if !touched.contains_key(&path.join(b"HEAD")) {
            continue;
        }
        let is_claimed = path.prefixes().any(|top| claims.contains(&top))
            || plans.iter().flat_map(|plan| &plan.claims).any(|top| path.starts_with(top));
        if is_claimed || !has_come_and_gone(history, path, stretches)? {
            continue;
        }
        let Some(Work { who, at }) = work_in_repository(history, path, selected, since)? else { continue };
        let reason = "this repository was made, worked in, and then deleted";
        let way_on = Some(format!("use --force, and then `everfs restore {path} --at {at}` to get that work back"));
        let conflict = Conflict { path: path.clone(), reason: reason.into(), who: Some(who), way_on };
        // Only the others' files would come back, which are no repository.
        let claims = vec![path.clone()];
        plans.push(CompoundPlan { claims, conflicts: vec![conflict], ..CompoundPlan::default() });
    }
    Ok(plans)
}

fn has_come_and_gone(history: &History, path: &RelPath, stretches: &[Stretch]) -> Result<bool> {
    let (Some(first), Some(last)) = (stretches.first(), stretches.last()) else { return Ok(false) };
    if first.before.is_some() || last.after.is_some() || history.index.node_at(path, history.seq)?.is_some() {
        return Ok(false);
    }
    // What an earlier undo of the run has deleted was settled then.
    Ok(author(history, first.first)?.run.is_some() == author(history, last.last)?.run.is_some())
}

fn work_in_repository(history: &History, top: &RelPath, selected: &BTreeSet<Seq>, since: Seq) -> Result<Option<Work>> {
    let mut work = None;
    history.log(top, since, |save| {
        if !selected.contains(&save.seq) && git::is_work_in_repository(history, top, &save)? {
            work = Some(Work { who: save.process, at: save.seq });
        }
        Ok(work.is_none())
    })?;
    Ok(work)
}
