//! Keeps the submodules' commits that a commit of a moment names. Until then, only the copy's `.git` may have them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::private_repository::keep_commits;
use crate::git::{Repository, fields_of, output_of};
use crate::opcode::RelPath;
use crate::{Error, ErrorKind, Result};

pub(super) struct GitlinkKeeper<'a> {
    pub mountpoint: &'a Path,
    /// The working trees whose submodules may take the commits, the best first.
    pub real_tops: Vec<PathBuf>,
}

impl GitlinkKeeper<'_> {
    /// `git` has the tree `tree`, which lies at `prefix` in the workspace.
    pub(super) fn keep_all(&self, mut git: Command, tree: &str, prefix: &RelPath) -> Result<()> {
        for entry in fields_of(git.args(["ls-tree", "-r", "-z", "--full-tree", tree]))? {
            let Some(rest) = entry.strip_prefix(b"160000 commit ") else { continue };
            let mut parts = rest.splitn(2, |&byte| byte == b'\t');
            let commit = String::from_utf8_lossy(parts.next().unwrap_or_default());
            if let Some(path) = parts.next().and_then(RelPath::new) {
                self.keep(&prefix.join(path.as_bytes()), &commit)?;
            }
        }
        Ok(())
    }

    fn keep(&self, path: &RelPath, commit: &str) -> Result<()> {
        let Ok(inner) = Repository::open(&self.mountpoint.join(path.as_path())) else { return Ok(()) };
        let mut unpushed = inner.git_without_files();
        unpushed.args(["rev-list", "-n1", "--ignore-missing", commit, "--not", "--remotes", "--"]);
        if output_of(&mut unpushed)?.is_empty() {
            return Ok(());
        }
        let Some(outer) = self.real_tops.iter().find_map(|top| Repository::open(&top.join(path.as_path())).ok()) else {
            let message = format!("the repository {path} has commits that would go with the workspace");
            return Err(Error::of(ErrorKind::Conflict, message)
                .hint("nothing was committed; push them, or delete its .git to commit its files"));
        };
        if outer.commit_named(commit)?.is_none() {
            keep_commits(&BTreeSet::from([commit.into()]), &inner, &outer)?;
        }
        self.keep_all(inner.git_without_files(), commit, path)
    }
}
