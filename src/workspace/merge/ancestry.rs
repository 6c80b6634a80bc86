//! What a workspace and its directory have in common, and where the directory has moved files since.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use crate::Result;
use crate::git::fields_of;
use crate::history::{History, Role, is_scratch};
use crate::opcode::{RelPath, Seq};
use crate::workspace::base::Base;
use crate::workspace::origin::Origin;
use crate::workspace::service::Description;
use crate::workspace::settings::WorkspaceSettings;
use crate::workspace::worktree::Worktree;

pub(super) struct Ancestry {
    pub base: Arc<dyn Base>,
    /// The paths that the workspace changed by commits which a discard has since made its base.
    pub committed: Vec<RelPath>,
    origin: Origin,
    /// Read when it is first needed.
    renames: Option<Renames>,
}

enum Renames {
    /// Of files and directories, oldest first, each as its old path and its new one.
    Recorded(Vec<(RelPath, RelPath)>),
    /// The present path of each file, by the one that it has in the base.
    FoundByGit(HashMap<RelPath, RelPath>),
}

impl Ancestry {
    pub(super) fn of(workspace: &Description) -> Result<Self> {
        let mut origin = workspace.origin.clone();
        let mut committed = Vec::new();
        if let Origin::Commit(worktree) = &workspace.origin
            && let Some(first) = WorkspaceSettings::of(&workspace.home).first_commit
            && first != worktree.commit
            && let Some(first_id) = worktree.repository.commit_named(&first)?
        {
            committed = worktree.paths_differing_in(first_id)?.iter().filter_map(RelPath::new).collect();
            origin = Origin::Commit(worktree.moved_to(first_id));
        }
        Ok(Self { base: origin.open(&workspace.home)?, committed, origin, renames: None })
    }

    /// Where the file that the base has at `path` is now in the directory `dir`, if it has been renamed there.
    pub(super) fn renamed_in(&mut self, dir: &Path, path: &RelPath) -> Result<Option<RelPath>> {
        let renames = match (self.renames.take(), &self.origin) {
            (Some(renames), _) => renames,
            (None, Origin::Moment { store, seq, .. }) => Renames::recorded_since(store, *seq)?,
            (None, Origin::Commit(worktree)) => Renames::found_by_git(worktree, dir)?,
        };
        Ok(self.renames.insert(renames).of(path))
    }
}

impl Renames {
    fn recorded_since(store: &Path, seq: Seq) -> Result<Self> {
        let history = History::open(store)?;
        let mut renames = Vec::new();
        for save in history.index.saves_between(seq, history.seq)? {
            // A backup is no new name of the file.
            if let Some(from) = save.old_path().filter(|_| !is_scratch(&save.path))
                && history.act(save.clone())?.is_some_and(|act| act.role == Role::Main)
            {
                renames.push((from.clone(), save.path));
            }
        }
        Ok(Self::Recorded(renames))
    }

    fn found_by_git(worktree: &Worktree, dir: &Path) -> Result<Self> {
        let mut git = worktree.main().git_at(dir);
        git.args(["diff-index", "-M", "-z", "--name-status", "--diff-filter=R", &worktree.commit.to_string(), "--"]);
        let mut renames = HashMap::new();
        for [_status, old, new] in fields_of(&mut git)?.as_chunks().0 {
            renames.extend(RelPath::new(old).zip(RelPath::new(new)));
        }
        Ok(Self::FoundByGit(renames))
    }

    fn of(&self, path: &RelPath) -> Option<RelPath> {
        match self {
            Self::FoundByGit(renames) => renames.get(path).cloned(),
            Self::Recorded(renames) => {
                let mut path_now = path.clone();
                for (from, to) in renames {
                    if path_now.starts_with(from) {
                        path_now = RelPath::from_names(to.names().chain(path_now.names().skip(from.names().count())));
                    }
                }
                (path_now != *path).then_some(path_now)
            }
        }
    }
}
