//! Running Git on a mounted workspace and on each submodule in it. A daemon must not, so commands do.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::origin::Origin;
use super::private_repository::is_private;
use crate::Result;
use crate::git::{Repository, fields_of, output_of, output_with_input};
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

/// Makes the index as `HEAD` has it. Git is kept from reading the files, which would run each one's filter.
fn reset_index(repository: &Repository, top: &Path) -> Result<()> {
    let reset = ["reset", "--quiet", "--no-recurse-submodules"];
    // Before Git 2.36, `--quiet` means that.
    output_of(repository.git_at(top).args(reset).arg("--no-refresh"))
        .or_else(|_| output_of(repository.git_at(top).args(reset)))?;
    Ok(())
}

/// Checks out those of `paths` that Git tracks, and that are not as the index has them.
fn check_out(repository: &Repository, top: &Path, paths: &[RelPath]) -> Result<()> {
    let git = || repository.git_at(top);
    output_of(git().args(["update-index", "-q", "--refresh"]))?;
    let paths: HashSet<&[u8]> = paths.iter().map(RelPath::as_bytes).collect();
    let mut tracked = fields_of(git().args(["ls-files", "-z"]))?;
    tracked.retain(|path| paths.contains(path.as_slice()));
    output_with_input(git().args(["checkout-index", "--force", "--index", "-z", "--stdin"]), &tracked.join(&0))?;
    Ok(())
}

/// Makes the index and the tracked files as `HEAD` has them, and so in each submodule. Only `own_files` can differ
/// from the base. Git must write no other, since it writes a file unconverted if its filter fails.
pub(crate) fn reset_to_head(repository: &Repository, top: &Path, own_files: &[RelPath]) -> Result<()> {
    // What was staged, and a merge that was begun, are work too.
    reset_index(repository, top)?;
    if !own_files.is_empty() {
        // A file may have been written while the last commit was being made.
        check_out(repository, top, own_files)?;
    }
    for Submodule { top, repository, commit, .. } in submodules_of(repository, top)? {
        if repository.commit_named("HEAD")?.is_none_or(|head| head != commit) {
            output_of(repository.git_at(&top).args(["update-ref", "--no-deref", "HEAD", &commit]))?;
        }
        // Its files stay: changes that it had at the last commit are in no Git commit.
        reset_index(&repository, &top)?;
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
