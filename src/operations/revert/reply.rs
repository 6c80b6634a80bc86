//! What a revert has done, and what it has left out.

use std::collections::HashSet;

use crate::opcode::{RelPath, Seq};
use crate::revert::compound::Conflict;
use crate::revert::{Action, Plan};
use crate::{Error, ErrorKind, Result, text};

/// What happens to one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PathChange {
    pub action: Action,
    pub path: RelPath,
    pub is_dir: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Reverted {
    /// They have been made, unless it was a dry run.
    pub changes: Vec<PathChange>,
    /// The moment just before them. Restoring it takes them back.
    pub before: Seq,
    /// These stay as they are.
    pub conflicts: Vec<Conflict>,
    /// Paths that stay as they are, because something that is not recorded is in the way.
    pub blocked: Vec<RelPath>,
    /// Paths that stay as they are, because they are ignored now.
    pub ignored: Vec<RelPath>,
    /// What else the user should know, such as what became of a Git branch. It is safe for a terminal.
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Reverted {
    /// Takes in a plan. One that follows another has the last word on what is left out.
    pub(super) fn add(&mut self, plan: &Plan) {
        let in_conflict: HashSet<&RelPath> = plan.conflicts.iter().map(|conflict| &conflict.path).collect();
        self.changes.retain(|change| !in_conflict.contains(&change.path));
        let listed: HashSet<RelPath> = self.changes.iter().map(|change| change.path.clone()).collect();
        for difference in plan.differences.iter().filter(|difference| !listed.contains(&difference.path)) {
            let path = difference.path.clone();
            self.changes.push(PathChange { action: difference.action, path, is_dir: difference.is_dir() });
        }
        self.conflicts = plan.conflicts.clone();
        self.blocked = plan.blocked.clone();
        self.ignored = plan.ignored.clone();
        add_new(&mut self.notes, plan.notes.iter().cloned());
        add_new(&mut self.warnings, plan.warnings.iter().cloned());
        let stays =
            |path| format!("{path} stays, because the run moved it in from an ignored path; move it back yourself");
        add_new(&mut self.warnings, plan.moved_in.iter().map(stays));
    }

    /// Fails if a path was left out.
    pub(crate) fn require_whole(&self) -> Result<()> {
        let mut causes = Vec::new();
        let mut hint = "";
        if let Some(first) = self.ignored.first() {
            let count = text::count(self.ignored.len(), "path");
            causes.push(format!("what is ignored now stays as it is: {count}, starting with {first}"));
            hint = "see .everfsignore; `everfs show` reads what history has";
        }
        if let Some(first) = self.blocked.first() {
            let count = text::count(self.blocked.len(), "path");
            causes.push(format!("something that is not recorded is in the way of {count}, starting with {first}"));
            hint = "move it aside, and run the command again";
        }
        if !self.conflicts.is_empty() {
            let count = text::count(self.conflicts.len(), "conflict");
            causes.push(format!("left out {count}:{}", list(&self.conflicts)));
            hint = "run the command again when these are settled";
        }
        if causes.is_empty() { Ok(()) } else { Err(Error::of(ErrorKind::Conflict, causes.join("; ")).hint(hint)) }
    }
}

fn add_new(known: &mut Vec<String>, lines: impl Iterator<Item = String>) {
    let old: HashSet<String> = known.iter().cloned().collect();
    known.extend(lines.filter(|line| !old.contains(line)));
}

/// Each path on a line of its own, and under it the reason, who is involved and the way on.
pub(super) fn list(conflicts: &[Conflict]) -> String {
    let mut lines = String::new();
    for Conflict { path, reason, who, way_on } in conflicts {
        lines += &format!("\n  {path}\n    {reason}");
        if let Some(who) = who {
            lines += &format!(", by {}", text::escape(who.name.as_bytes()));
            if let Some(run) = who.run {
                lines += &format!(" in run {run}");
            } else if who.pid != 0 {
                lines += &format!(" (pid {})", who.pid);
            }
        }
        if let Some(way_on) = way_on {
            lines += &format!("; {way_on}");
        }
    }
    lines
}

/// `cause` follows "because", and `forced` says what `--force` would do.
pub(super) fn refusal(cause: &str, conflicts: &[Conflict], forced: &str) -> Error {
    Error::of(ErrorKind::Conflict, format!("nothing was changed, because {cause}:{}", list(conflicts)))
        .hint(format!("--force {forced}; history keeps what that overwrites\nhint: --partial does the rest"))
}
