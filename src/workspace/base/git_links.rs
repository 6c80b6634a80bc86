//! Keeps Git, run in the copy of a moment, from reaching the real checkouts.
//!
//! A `.git` directory is copied like any other. But a `.git` file, as in a linked worktree, can
//! lead out of the copy, and so can a `core.worktree` and the list of linked worktrees.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::Result;
use crate::git::{Repository, output_of};
use crate::opcode::RelPath;
use crate::os::paths;
use crate::workspace::base_path::{join, parent_of};
use crate::workspace::git_files::is_written;
use crate::workspace::private_repository::{PrivateHead, PrivateRepository};

/// A larger file is not Git's, and is left as it is.
pub(super) const MAX_SIZE: u64 = 1 << 20;

/// Where a workspace on a moment keeps its private repositories, one in each subdirectory.
pub(crate) fn private_repositories_in(home: &Path) -> PathBuf {
    home.join("git")
}

/// The kinds of path that can lead Git out of the copy.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum GitPath {
    DotGit,
    Config,
    /// What a Git directory knows of one linked worktree.
    LinkedWorktree,
}

impl GitPath {
    pub(super) fn of(path: &[u8]) -> Option<Self> {
        let mut upwards = path.rsplit(|&byte| byte == b'/');
        match upwards.next()? {
            b".git" => Some(Self::DotGit),
            b"config" | b"config.worktree" => upwards.any(|name| name == b".git").then_some(Self::Config),
            _ => {
                (upwards.next()? == b"worktrees" && upwards.any(|name| name == b".git")).then_some(Self::LinkedWorktree)
            }
        }
    }
}

/// Whether `target`, read in the directory `dir` of the copy, lies outside the copy.
pub(super) fn leads_out(dir: &[u8], target: &[u8]) -> bool {
    target.starts_with(b"/") || RelPath::new(join(dir, target)).is_none()
}

/// The configuration at `path` without a working tree outside the copy. `None` if it has none.
pub(super) fn confined_config(path: &[u8], config: &[u8]) -> Option<Vec<u8>> {
    let names_outer_tree = |line: &[u8]| {
        let mut parts = line.splitn(2, |&byte| byte == b'=');
        let is_key = parts.next().is_some_and(|key| key.trim_ascii().eq_ignore_ascii_case(b"worktree"));
        let value = parts.next().unwrap_or_default().trim_ascii();
        is_key && leads_out(parent_of(path), value.strip_prefix(b"\"").unwrap_or(value))
    };
    let lines = config.split_inclusive(|&byte| byte == b'\n');
    let kept: Vec<u8> = lines.filter(|line| !names_outer_tree(line)).flatten().copied().collect();
    (kept.len() < config.len()).then_some(kept)
}

/// A `.git` that led out of the copy, and now leads to a private repository.
pub(super) struct Diversion {
    /// The Git directory that it led to.
    real: PathBuf,
    private: PathBuf,
}

impl Diversion {
    /// `target` is where the `.git` at `path` of the recorded directory `dir` led.
    pub(super) fn new(home: &Path, dir: &Path, path: &[u8], target: &[u8]) -> Self {
        let checkout = dir.join(OsStr::from_bytes(parent_of(path)));
        let name = paths::label(&Path::new("/").join(OsStr::from_bytes(parent_of(path))));
        Self { real: checkout.join(OsStr::from_bytes(target)), private: private_repositories_in(home).join(name) }
    }

    pub(super) fn dot_git(&self) -> Vec<u8> {
        [b"gitdir: ", self.private.as_os_str().as_bytes(), b"\n"].concat()
    }

    /// Makes the private repository, on the branch and at the commit that the real checkout has now.
    pub(super) fn prepare(&self) -> Result<()> {
        if is_written(&self.private.join("index")) {
            return Ok(());
        }
        // With the real one gone, Git is left to say that there is no repository.
        let Ok(source) = Repository::open(&self.real) else { return Ok(()) };
        let commit = source.commit_named("HEAD")?;
        let branch = output_of(source.git_without_files().args(["symbolic-ref", "--quiet", "HEAD"]));
        let head = match (branch, commit) {
            (Ok(branch), _) => PrivateHead::On(branch),
            (Err(_), Some(commit)) => PrivateHead::Detached(commit),
            (Err(error), None) => return Err(error),
        };
        PrivateRepository { source: &source, git_dir: &self.private }.make(&head)?;
        let tree = if commit.is_some() { "HEAD" } else { "--empty" };
        output_of(Repository::open(&self.private)?.git_without_files().args(["read-tree", tree]))?;
        Ok(())
    }
}
