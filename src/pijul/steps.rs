//! Decides which saves share a change.

use std::collections::HashSet;

use super::mapping::{self, MAX_FILE};
use crate::history::History;
use crate::opcode::{Process, RelPath, Seq};
use crate::store::index::{HistoryNode, Save, SaveKind};
use crate::{Result, text};

/// About how many saves are looked at in one go.
const MAX_SAVES: u64 = 2000;
/// Past this many waiting saves, saves of one file share a change too.
const LONG_BACKLOG_SAVES: u64 = 20_000;
/// Likewise, past this many bytes to diff.
const LONG_BACKLOG_BYTES: u64 = 4 << 30;
/// How many saves a change's message names.
const NAMED_SAVES: usize = 3;

/// Saves that become one change. Afterwards Pijul has the tree at `seq`.
pub(super) struct ExportStep {
    pub saves: Vec<Save>,
    pub seq: Seq,
}

/// The steps that come next after `position`. A save made after `ripe` may go on, and has to wait.
pub(super) fn next(history: &History, position: Seq, until: Seq, ripe: i64) -> Result<Vec<ExportStep>> {
    let index = &history.index;
    let backlog = index.backlog(position, LONG_BACKLOG_SAVES, MAX_FILE)?;
    let last = index.seq_of_nth_save(position, MAX_SAVES)?.unwrap_or(until).min(until);
    let mut builder = StepBuilder {
        boundaries: index.boundaries_between(position, last)?,
        backlog_is_long: backlog.saves >= LONG_BACKLOG_SAVES || backlog.bytes >= LONG_BACKLOG_BYTES,
        ..StepBuilder::default()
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
        steps.push(ExportStep { saves: Vec::new(), seq: until });
    }
    Ok(steps)
}

#[derive(Default)]
struct StepBuilder {
    /// In order.
    boundaries: Vec<Seq>,
    backlog_is_long: bool,
    steps: Vec<ExportStep>,
    /// What the saves of the last step have touched.
    nodes: HashSet<HistoryNode>,
    paths: HashSet<RelPath>,
}

impl StepBuilder {
    fn add(&mut self, save: Save) {
        let joins = self.steps.last().is_some_and(|step| self.may_join(step, &save));
        if !joins {
            self.steps.push(ExportStep { saves: Vec::new(), seq: save.seq });
            self.nodes = HashSet::new();
            self.paths = HashSet::new();
        }
        self.nodes.insert(save.node);
        self.paths.insert(save.path.clone());
        if let Some(old_path) = save.old_path() {
            self.paths.insert(old_path.clone());
        }
        if let Some(step) = self.steps.last_mut() {
            step.seq = save.seq;
            step.saves.push(save);
        }
    }

    fn may_join(&self, step: &ExportStep, save: &Save) -> bool {
        // There is no moment between them.
        if step.seq == save.seq {
            return true;
        }
        // Alone, a directory's move cannot be tangled with changes to what it holds.
        if moves_dir(save) || step.saves.last().is_some_and(moves_dir) {
            return false;
        }
        if self.has_boundary(step.seq, save.seq) {
            return false;
        }
        let same_node = self.nodes.contains(&save.node) && save.kind != SaveKind::Link;
        let hides_a_version = (same_node || self.paths.contains(&save.path)) && mapping::includes(&save.path);
        !hides_a_version || self.backlog_is_long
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
