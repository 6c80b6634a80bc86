//! Saves and changes as a person reads them: those inside one `.git` are folded into a single line.

use std::collections::BTreeMap;
use std::fmt;

use crate::operations::RelPath;
use crate::operations::log::LoggedSave;
use crate::operations::revert::PathChange;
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

/// One save, or neighbouring saves inside one `.git`.
pub(super) struct Row {
    pub newest: LoggedSave,
    saves: u64,
}

impl Row {
    pub(super) fn new(newest: LoggedSave) -> Self {
        Self { newest, saves: 1 }
    }

    /// Takes in the next save if that is inside the same `.git`, and returns whether it did.
    pub(super) fn absorb(&mut self, next: &LoggedSave) -> bool {
        let belongs = next.git_dir.is_some() && next.git_dir == self.newest.git_dir;
        if belongs {
            self.saves += 1;
        }
        belongs
    }

    pub(super) fn line(&self) -> ListingLine {
        if let Some(git_dir) = &self.newest.git_dir {
            return ListingLine::of_git_dir(git_dir, self.saves);
        }
        let save = &self.newest.save;
        let slash = if save.is_dir { "/" } else { "" };
        let from = save.old_path().map(|old_path| format!("{old_path}{slash} -> ")).unwrap_or_default();
        let thinned = if save.is_thinned() { " (thinned out)" } else { "" };
        ListingLine { kind: save.kind.name(), subject: format!("{from}{}{slash}{thinned}", save.path) }
    }
}
