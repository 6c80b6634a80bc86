//! Running Git on a mounted workspace and on each submodule in it. A daemon must not, so commands do.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::origin::Origin;
use super::private_repository::is_private;
use crate::Result;
use crate::git::{Repository, fields_of, output_of};
use crate::opcode::RelPath;

/// A submodule that is checked out.
struct Submodule {
    /// Within the checkout around it.
    path: RelPath,
    top: PathBuf,
    repository: Repository,
    /// What the index around it says.
    commit: String,
}

fn submodules_of(repository: &Repository, top: &Path) -> Result<Vec<Submodule>> {
    let mut submodules = Vec::new();
    if !top.join(".gitmodules").exists() {
        return Ok(submodules);
    }
    for entry in fields_of(repository.git_at(top).args(["ls-files", "--stage", "-z"]))? {
        // The rest is `ID STAGE`, a tab and the path.
        let Some(rest) = entry.strip_prefix(b"160000 ") else { continue };
        let commit = rest.split(|&byte| byte == b' ').next().unwrap_or_default();
        let Some(path) = rest.splitn(2, |&byte| byte == b'\t').nth(1).and_then(RelPath::new) else { continue };
        let top = top.join(path.as_path());
        // Only one that the workspace keeps itself may be changed.
        if let Ok(inner) = Repository::open(&top)
            && (inner.git_dir.starts_with(&repository.git_dir) || inner.git_dir.starts_with(&top))
        {
            submodules.push(Submodule { path, top, repository: inner, commit: String::from_utf8_lossy(commit).into() });
        }
    }
    Ok(submodules)
}

/// Makes the index and the tracked files as `HEAD` has them, and so in each submodule.
pub(crate) fn reset_to_head(repository: &Repository, top: &Path) -> Result<()> {
    // What was staged, and a merge that was begun, are work too.
    output_of(repository.git_at(top).args(["reset", "--quiet", "--no-recurse-submodules"]))?;
    // A file may have been written while the last commit was being made.
    output_of(repository.git_at(top).args(["checkout-index", "--all", "--force", "--index"]))?;
    for Submodule { top, repository, commit, .. } in submodules_of(repository, top)? {
        if repository.commit_named("HEAD")?.is_none_or(|head| head.to_string() != commit) {
            output_of(repository.git_at(&top).args(["update-ref", "--no-deref", "HEAD", &commit]))?;
        }
        // Its files stay: changes that it had at the last commit are in no Git commit.
        output_of(repository.git_at(&top).args(["reset", "--quiet", "--no-recurse-submodules"]))?;
    }
    Ok(())
}

pub(super) fn submodules_with_changes(repository: &Repository, top: &Path) -> Result<Vec<RelPath>> {
    let mut changed = Vec::new();
    for submodule in submodules_of(repository, top)? {
        if !output_of(submodule.repository.git_at(&submodule.top).args(["status", "--porcelain"]))?.is_empty() {
            changed.push(submodule.path);
        }
    }
    Ok(changed)
}

/// The new files and directories that Git would leave out of a commit.
#[derive(Default)]
pub(crate) struct IgnoredByGit(HashSet<RelPath>);

impl IgnoredByGit {
    /// There are none on a moment.
    pub(crate) fn list(origin: &Origin, mountpoint: &Path) -> Result<Self> {
        let mut ignored = Self::default();
        if let Origin::Commit(worktree) = origin {
            ignored.add(&worktree.repository, mountpoint, &RelPath::ROOT)?;
        }
        Ok(ignored)
    }

    fn add(&mut self, repository: &Repository, top: &Path, prefix: &RelPath) -> Result<()> {
        let list = ["ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory"];
        for path in fields_of(repository.git_at(top).args(list))?.iter().filter_map(RelPath::new) {
            self.0.insert(prefix.join(path.as_bytes()));
        }
        for submodule in submodules_of(repository, top)? {
            let path = prefix.join(submodule.path.as_bytes());
            if is_private(&submodule.repository.git_dir) {
                self.add(&submodule.repository, &submodule.top, &path)?;
            } else {
                // Git cloned it here. Its files alone would keep another checkout from initialising it.
                self.0.insert(path);
            }
        }
        Ok(())
    }

    pub(crate) fn covers(&self, path: &RelPath) -> bool {
        path.prefixes().any(|top| self.0.contains(&top))
    }
}
