//! Puts the steps that bring ignore rules after the others.
//!
//! A rule that a revert writes is in force at once. What it then changed under that rule would be
//! missing from history, and could be neither confirmed nor taken back.

use super::steps::{Step, StepChange};
use crate::opcode::{RelPath, rules};

pub(super) fn is_rule(path: &RelPath) -> bool {
    path.as_bytes() == rules::FILE || rules::TAGS.contains(&path.name())
}

/// A step keeps its turn if a later one has to do with its paths.
pub(super) fn put_rules_last(steps: &mut [Step]) {
    // Directories get their modes at the very end, since a mode may forbid filling them.
    let is_dir_mode = |step: &&Step| matches!(&step.change, StepChange::Metadata { body } if body.version.is_dir());
    let mut end = steps.len() - steps.iter().rev().take_while(is_dir_mode).count();
    for position in (0..end).rev() {
        let step = &steps[position];
        let brings_rule = is_rule(&step.path) && !matches!(step.change, StepChange::Remove { .. });
        if brings_rule && !steps[position + 1..end].iter().any(|later| are_related(step, later)) {
            steps[position..end].rotate_left(1);
            end -= 1;
        }
    }
}

fn are_related(one: &Step, other: &Step) -> bool {
    paths(one).any(|one| paths(other).any(|other| one.starts_with(other) || other.starts_with(one)))
}

fn paths(step: &Step) -> impl Iterator<Item = &RelPath> {
    let second = match &step.change {
        StepChange::Link { existing: path, .. }
        | StepChange::Move { from: path, .. }
        | StepChange::Exchange { with: path } => Some(path),
        _ => None,
    };
    [Some(&step.path), second].into_iter().flatten()
}
