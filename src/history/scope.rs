//! The paths that a question about history is limited to.

use std::collections::BTreeSet;

use crate::opcode::RelPath;

/// Some files and directories, each with all that it holds. There is at least one.
#[derive(Clone, Debug)]
pub(crate) struct Scope(BTreeSet<RelPath>);

impl Scope {
    /// Without any path, it is everything.
    pub(crate) fn of(paths: impl IntoIterator<Item = RelPath>) -> Self {
        let mut paths = BTreeSet::from_iter(paths);
        if paths.is_empty() {
            paths.insert(RelPath::ROOT);
        }
        Self(paths)
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &RelPath> {
        self.0.iter()
    }

    /// The deepest path that holds them all.
    pub(crate) fn top(&self) -> RelPath {
        let mut top = self.0.first().cloned().unwrap_or_default();
        while self.0.last().is_some_and(|last| !last.starts_with(&top)) {
            top = top.parent();
        }
        top
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.0.contains(&RelPath::ROOT)
    }

    /// Whether `path` itself was asked for.
    pub(crate) fn names(&self, path: &RelPath) -> bool {
        self.0.contains(path)
    }

    pub(crate) fn holds(&self, path: &RelPath) -> bool {
        self.is_everything() || path.prefixes().any(|prefix| self.0.contains(&prefix))
    }

    /// The `.git` that `path` lies in, unless something in that `.git` was asked for.
    pub(crate) fn unasked_git_dir(&self, path: &RelPath) -> Option<RelPath> {
        let git_dir = path.git_dir()?;
        let is_asked = self.0.range(&git_dir..).next().is_some_and(|next| next.starts_with(&git_dir));
        (!is_asked).then_some(git_dir)
    }
}
