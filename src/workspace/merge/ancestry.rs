//! What a workspace and its directory have in common, and where the directory has moved files since.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use crate::Result;
use crate::git::{fields_of, succeeds};
use crate::history::History;
use crate::opcode::RelPath;
use crate::workspace::base::Base;
use crate::workspace::origin::Origin;
use crate::workspace::service::Description;
use crate::workspace::settings::WorkspaceSettings;

pub(super) struct Ancestry {
    pub base: Arc<dyn Base>,
    /// The paths that the workspace changed by commits which a discard has since made its base.
    pub committed: Vec<RelPath>,
    origin: Origin,
    /// Read when it is first needed.
    renamed_in_git: Option<HashMap<RelPath, RelPath>>,
}

impl Ancestry {
    pub(super) fn of(workspace: &Description) -> Result<Self> {
        let mut origin = workspace.origin.clone();
        let mut committed = Vec::new();
        if let Origin::Commit(worktree) = &workspace.origin
            && let Some(first) = WorkspaceSettings::of(&workspace.home).first_commit
            && first != worktree.commit.to_string()
            && let Some(first_id) = worktree.repository.commit_named(&first)?
        {
            let git = || worktree.repository.git_without_files();
            let present = worktree.commit.to_string();
            if succeeds(git().args(["merge-base", "--is-ancestor", &first, &present]))? {
                let listed = fields_of(git().args(["diff-tree", "-r", "-t", "-z", "--name-only", &first, &present]))?;
                committed = listed.iter().filter_map(RelPath::new).collect();
                origin = Origin::Commit(worktree.moved_to(first_id));
            }
        }
        Ok(Self { base: origin.open(&workspace.home)?, committed, origin, renamed_in_git: None })
    }

    /// Where the file that the base has at `path` is now in the directory `dir`, if it has been renamed there.
    pub(super) fn renamed_in(&mut self, dir: &Path, path: &RelPath) -> Result<Option<RelPath>> {
        match &self.origin {
            Origin::Moment { store, seq, .. } => {
                let history = History::open(store)?;
                let mut path_now = path.clone();
                for save in history.index.saves_between(*seq, history.seq)? {
                    // An editor's backup is no new name of the file.
                    if let Some(from) =
                        save.old_path().filter(|from| path_now.starts_with(from) && !save.path.name().ends_with(b"~"))
                    {
                        path_now =
                            RelPath::from_names(save.path.names().chain(path_now.names().skip(from.names().count())));
                    }
                }
                Ok((path_now != *path).then_some(path_now))
            }
            Origin::Commit(worktree) => {
                if self.renamed_in_git.is_none() {
                    let mut git = worktree.main().git_at(dir);
                    git.args([
                        "diff-index",
                        "-M",
                        "-z",
                        "--name-status",
                        "--diff-filter=R",
                        &worktree.commit.to_string(),
                        "--",
                    ]);
                    let mut renamed = HashMap::new();
                    for [_status, old, new] in fields_of(&mut git)?.as_chunks().0 {
                        renamed.extend(RelPath::new(old).zip(RelPath::new(new)));
                    }
                    self.renamed_in_git = Some(renamed);
                }
                Ok(self.renamed_in_git.as_ref().and_then(|renamed| renamed.get(path)).cloned())
            }
        }
    }
}
