//! Saves and changes as a person reads them: those inside one `.git` are folded into a single line.

use std::collections::BTreeMap;
use std::fmt;

use crate::operations::log::{Fold, LoggedSave, Run};
use crate::operations::revert::PathChange;
use crate::operations::{RelPath, Save, SaveKind};
use crate::text;

/// What happened, and to what.
pub(super) struct ListingLine {
    pub kind: &'static str,
    pub subject: String,
}

impl ListingLine {
    fn of_git_dir(git_dir: &RelPath, count: u64) -> Self {
        Self { kind: "git", subject: format!("{git_dir}/ ({})", text::count(count, "change")) }
    }
}

impl fmt::Display for ListingLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<8}  {}", self.kind, self.subject)
    }
}

/// A line for each change, and then one for each `.git`.
pub(super) fn of_changes(changes: &[PathChange]) -> Vec<ListingLine> {
    let mut lines = Vec::new();
    let mut folded: BTreeMap<RelPath, u64> = BTreeMap::new();
    for change in changes {
        if let Some(git_dir) = change.path.git_dir() {
            *folded.entry(git_dir).or_default() += 1;
        } else {
            let slash = if change.is_dir { "/" } else { "" };
            lines.push(ListingLine { kind: change.action.name(), subject: format!("{}{slash}", change.path) });
        }
    }
    lines.extend(folded.iter().map(|(git_dir, count)| ListingLine::of_git_dir(git_dir, *count)));
    lines
}

pub(super) fn of_save(logged: &LoggedSave) -> ListingLine {
    let save = &logged.save;
    match &logged.fold {
        Some(Fold::Git(saves)) => ListingLine::of_git_dir(&saves.dir, saves.count),
        Some(Fold::Burst(saves, kind)) => ListingLine {
            kind: kind.map_or("change", SaveKind::name),
            subject: format!("{}/ ({} after {})", saves.dir, text::count(saves.count, "change"), saves.before),
        },
        Some(Fold::Run(run)) => ListingLine { kind: kind_of_run(run), subject: run.title() },
        None => {
            let slash = if save.is_dir { "/" } else { "" };
            let from = save.old_path().map(|old_path| format!("{old_path}{slash} -> ")).unwrap_or_default();
            let remark = match &logged.kept_as {
                _ if save.is_thinned() => " (thinned out)".into(),
                Some(backup) => format!(" (the old one is {backup})"),
                None => String::new(),
            };
            ListingLine { kind: save.kind.name(), subject: format!("{from}{}{slash}{remark}", save.path) }
        }
    }
}

pub(super) fn kind_of_run(run: &Run) -> &'static str {
    if run.turn().is_some() { "turn" } else { "run" }
}

/// Such as `run 3` or `turn 4`.
pub(super) fn name_of_run(run: &Run) -> String {
    format!("{} {}", kind_of_run(run), run.id)
}

/// The program that made a save, and its run.
pub(super) fn author(save: &Save) -> String {
    let run = save.process.run.map(|run| format!(", run {run}")).unwrap_or_default();
    text::escape(save.process.name.as_bytes()) + &run
}
