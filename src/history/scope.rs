//! The paths that a question about history is limited to.

use std::collections::BTreeSet;

use crate::opcode::RelPath;

/// Some files and directories, each with all that it holds. There is at least one.
#[derive(Clone, Debug)]
pub(crate) struct Scope {
    paths: BTreeSet<RelPath>,
    /// Those of them that a glob has matched in passing.
    incidental: BTreeSet<RelPath>,
}

impl Scope {
    /// Without any path, it is everything.
    pub(crate) fn of(paths: impl IntoIterator<Item = RelPath>) -> Self {
        let mut paths = BTreeSet::from_iter(paths);
        if paths.is_empty() {
            paths.insert(RelPath::ROOT);
        }
        Self { paths, incidental: BTreeSet::new() }
    }

    /// As [`Self::of`], with further paths that it holds and does not name.
    pub(crate) fn with_incidental(named: Vec<RelPath>, others: Vec<RelPath>) -> Self {
        let named = BTreeSet::from_iter(named);
        let incidental: BTreeSet<RelPath> = others.into_iter().filter(|path| !named.contains(path)).collect();
        Self { paths: Self::of(&named | &incidental).paths, incidental }
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &RelPath> {
        self.paths.iter()
    }

    /// The deepest path that holds them all.
    pub(crate) fn top(&self) -> RelPath {
        let mut top = self.paths.first().cloned().unwrap_or_default();
        while self.paths.last().is_some_and(|last| !last.starts_with(&top)) {
            top = top.parent();
        }
        top
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.paths.contains(&RelPath::ROOT)
    }

    /// Whether `path` itself was asked for.
    pub(crate) fn names(&self, path: &RelPath) -> bool {
        self.paths.contains(path) && !self.incidental.contains(path)
    }

    pub(crate) fn holds(&self, path: &RelPath) -> bool {
        self.is_everything() || path.prefixes().any(|prefix| self.paths.contains(&prefix))
    }

    /// The `.git` that `path` lies in, unless something in that `.git` was asked for.
    pub(crate) fn unasked_git_dir(&self, path: &RelPath) -> Option<RelPath> {
        let git_dir = path.git_dir()?;
        let is_asked = self.paths.range(&git_dir..).next().is_some_and(|next| next.starts_with(&git_dir));
        (!is_asked).then_some(git_dir)
    }
}
