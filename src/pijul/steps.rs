//! Decides which saves share a change.

use std::collections::HashMap;

use super::mapping;
use super::merging::{Lag, MergePolicy, StepLoad};
use crate::history::History;
use crate::opcode::{Process, RelPath, Seq};
use crate::store::index::{HistoryNode, Save, SaveKind};
use crate::{Result, text};

/// About how many saves are looked at in one go.
const MAX_SAVES: u64 = 2000;
/// Likewise when Pijul is behind. The more there are, the more of them cancel out.
const MAX_SAVES_BEHIND: u64 = 50_000;
/// How many saves a change's message names.
const NAMED_SAVES: usize = 3;

/// Saves that become one change. Afterwards Pijul has the tree at `seq`.
pub(super) struct ExportStep {
    pub saves: Vec<Save>,
    pub seq: Seq,
    /// A directory is moved amid other saves, which Pijul can only take as a deletion and an addition.
    pub is_tangled: bool,
}

/// The steps that come next after `position`. A save made after `ripe` may go on, and has to wait.
pub(super) fn next(history: &History, position: Seq, until: Seq, ripe: i64, lag: Lag) -> Result<Vec<ExportStep>> {
    let index = &history.index;
    let most = if lag == Lag::Slight { MAX_SAVES } else { MAX_SAVES_BEHIND };
    let last = index.seq_of_nth_save(position, most)?.unwrap_or(until).min(until);
    let mut builder = StepBuilder {
        boundaries: index.boundaries_between(position, last)?,
        policy: MergePolicy::new(history, lag),
        steps: Vec::new(),
        touched: TouchedNames::default(),
    };
    for save in index.saves_between(position, last)? {
        if save.seq > history.progress.boundary && save.time > ripe {
            return Ok(builder.steps);
        }
        builder.add(save);
    }
    let mut steps = builder.steps;
    let reached = steps.last().map_or(position, |step| step.seq);
    // Opcodes that belong to no save, or to one that ends later.
    if last == until && reached < until {
        steps.push(ExportStep { saves: Vec::new(), seq: until, is_tangled: false });
    }
    Ok(steps)
}

struct StepBuilder<'a> {
    /// In order.
    boundaries: Vec<Seq>,
    policy: MergePolicy<'a>,
    steps: Vec<ExportStep>,
    touched: TouchedNames,
}

/// What the saves of the last step have touched, each with the place among them of the last to do so.
#[derive(Default)]
struct TouchedNames {
    nodes: HashMap<HistoryNode, usize>,
    paths: HashMap<RelPath, usize>,
    load: StepLoad,
    moves_dir: bool,
}

impl StepBuilder<'_> {
    fn add(&mut self, save: Save) {
        if !self.may_join(&save) {
            self.steps.push(ExportStep { saves: Vec::new(), seq: save.seq, is_tangled: false });
            self.touched = TouchedNames::default();
            self.touched.load.began = save.time;
        }
        let Some(step) = self.steps.last_mut() else { return };
        let touched = &mut self.touched;
        let place = step.saves.len();
        touched.moves_dir |= moves_dir(&save);
        step.is_tangled |= touched.moves_dir && step.seq != save.seq;
        touched.nodes.insert(save.node, place);
        if touched.paths.insert(save.path.clone(), place).is_none() && mapping::includes(&save.path) {
            touched.load.add(&save);
        }
        if let Some(old_path) = save.old_path() {
            touched.paths.insert(old_path.clone(), place);
        }
        step.seq = save.seq;
        step.saves.push(save);
    }

    fn may_join(&mut self, save: &Save) -> bool {
        let Some(step) = self.steps.last() else { return false };
        // There is no moment between them.
        if step.seq == save.seq {
            return true;
        }
        if self.has_boundary(step.seq, save.seq) {
            return false;
        }
        let touched = &self.touched;
        // Alone, a directory's move cannot be tangled with changes to what it holds.
        if moves_dir(save) || touched.moves_dir {
            return self.policy.is_too_soon(&touched.load, save);
        }
        if !mapping::includes(&save.path) {
            return true;
        }
        let same_node = if save.kind == SaveKind::Link { None } else { touched.nodes.get(&save.node) };
        match same_node.max(touched.paths.get(&save.path)) {
            Some(&hidden) => self.policy.may_hide(&step.saves[hidden], save, &touched.load),
            None => true,
        }
    }

    /// Whether there is one in `start..end`.
    fn has_boundary(&self, start: Seq, end: Seq) -> bool {
        let first = self.boundaries.partition_point(|&seq| seq < start);
        self.boundaries.get(first).is_some_and(|&seq| seq < end)
    }
}

impl ExportStep {
    pub(super) fn moves_dir(&self) -> bool {
        self.saves.iter().any(moves_dir)
    }

    pub(super) fn message(&self) -> String {
        let shown: Vec<&Save> = self.saves.iter().filter(|save| mapping::includes(&save.path)).collect();
        let Some(first) = shown.first() else { return "save in progress".into() };
        let process = first.process.name.as_str();
        if shown.iter().any(|save| save.process.name != process) {
            return list(&shown);
        }
        match process {
            Process::IMPORT => format!("import {}", text::count(shown.len(), "path")),
            Process::PRUNED => format!("the tree at {}, after pruning", self.seq),
            _ => format!("{} ({})", list(&shown), text::escape(process.trim_matches(['(', ')']).as_bytes())),
        }
    }
}

fn moves_dir(save: &Save) -> bool {
    save.is_dir && save.kind == SaveKind::Rename
}

fn list(saves: &[&Save]) -> String {
    let named: Vec<String> = saves.iter().take(NAMED_SAVES).map(|save| describe(save)).collect();
    match saves.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

fn describe(save: &Save) -> String {
    match save.old_path() {
        Some(old_path) => format!("rename {old_path} to {}", save.path),
        None if save.kind == SaveKind::Metadata => format!("change the mode of {}", save.path),
        None => format!("{} {}", save.kind.name(), save.path),
    }
}
