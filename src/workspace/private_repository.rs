//! A repository that only one workspace uses, and that borrows its objects from another.
//!
//! A submodule gets one because a linked worktree would share its configuration, in which
//! `git submodule update` then writes the workspace's path over the real checkout's.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::git_files::write_whole;
use crate::git::{ObjectId, Repository, output_of};
use crate::os::paths;
use crate::{Context, Result};

/// Tells it from a repository that Git has cloned. It names the ref that holds the base, if one does.
const MARKER: &str = "everfs";
const ALTERNATES: &str = "objects/info/alternates";
/// Keys, large files, hooks and local rules, which stay the source's.
const SHARED: [&str; 4] = ["git-crypt", "lfs", "hooks", "info"];
/// Settings that are true only of the source.
const NOT_COPIED: [&str; 4] = ["core.worktree", "core.bare", "extensions.refstorage", "extensions.worktreeconfig"];

pub(super) enum PrivateHead {
    Detached(ObjectId),
    /// A branch, by its full name.
    On(Vec<u8>),
}

pub(super) struct PrivateRepository<'a> {
    pub source: &'a Repository,
    pub git_dir: &'a Path,
}

pub(super) fn is_private(git_dir: &Path) -> bool {
    git_dir.join(MARKER).is_file()
}

impl PrivateRepository<'_> {
    /// Makes it, with a copy of the source's refs and configuration, unless it exists.
    pub(super) fn make(&self, head: &PrivateHead) -> Result<()> {
        if is_private(self.git_dir) {
            return Ok(());
        }
        let parent = self.git_dir.parent().unwrap_or(self.git_dir);
        std::fs::create_dir_all(parent).cannot("create", parent)?;
        // Beside its final place, so that relative paths in it hold.
        let draft = tempfile::Builder::new().prefix(".everfs").tempdir_in(parent).cannot("write in", parent)?;
        self.fill(draft.path(), head).cannot("create", self.git_dir)?;
        std::fs::rename(draft.path(), self.git_dir).cannot("create", self.git_dir)
    }

    fn fill(&self, draft: &Path, head: &PrivateHead) -> Result<()> {
        let source_dir = &self.source.common_dir;
        let head = match head {
            PrivateHead::Detached(commit) => commit.to_string().into_bytes(),
            PrivateHead::On(branch) => [b"ref: ", branch.as_slice()].concat(),
        };
        write_whole(&draft.join("HEAD"), &[&head[..], b"\n"].concat())?;
        write_whole(&draft.join(MARKER), b"")?;
        std::fs::create_dir(draft.join("refs"))?;
        // Relative, so that it still holds when the repository around both has moved.
        let objects = paths::relative(&draft.join("objects"), &source_dir.join("objects"));
        write_whole(&draft.join(ALTERNATES), &[objects.as_os_str().as_bytes(), b"\n"].concat())?;
        for name in SHARED.into_iter().filter(|name| source_dir.join(name).exists()) {
            std::os::unix::fs::symlink(paths::relative(draft, &source_dir.join(name)), draft.join(name))?;
        }
        for name in ["config", "shallow"].into_iter().filter(|name| source_dir.join(name).exists()) {
            std::fs::copy(source_dir.join(name), draft.join(name))?;
        }
        for key in NOT_COPIED {
            unset(self.source, draft, key);
        }
        let mut list_refs = self.source.git_without_files();
        list_refs.args([
            "for-each-ref",
            "--format=%(objectname) %(refname)",
            "refs/heads",
            "refs/tags",
            "refs/remotes",
        ]);
        let mut refs = output_of(&mut list_refs)?;
        if !refs.is_empty() {
            refs.push(b'\n');
        }
        write_whole(&draft.join("packed-refs"), &refs)
    }

    /// Keeps `commit` from the source's `git gc`, until [`let_go`].
    pub(super) fn hold(&self, base_ref: &str, commit: ObjectId) -> Result<()> {
        write_whole(&self.git_dir.join(MARKER), base_ref.as_bytes())?;
        output_of(self.source.git_without_files().args(["update-ref", base_ref, &commit.to_string()]))?;
        Ok(())
    }
}

/// `any` only starts Git. Git fails if the key is not set, which is as good.
fn unset(any: &Repository, git_dir: &Path, key: &str) {
    let mut git = any.git_without_files();
    let _ = output_of(git.args(["config", "--file"]).arg(git_dir.join("config")).args(["--unset-all", key]));
}

/// A repository inside a workspace's own directories: a private one, or a submodule that Git has cloned there.
pub(super) struct InnerRepository {
    repository: Repository,
    /// Where its commits are to outlive the workspace. There may be no repository there.
    outer: PathBuf,
}

impl InnerRepository {
    /// Those at or below `dir`, each after those inside it. `outer` is where the real checkout has what is in `dir`.
    pub(super) fn all_in(dir: &Path, outer: &Path) -> Vec<Self> {
        if dir.join("HEAD").is_file() {
            let outer = lender_of(dir).unwrap_or_else(|| outer.into());
            let mut found = Self::all_in(&dir.join("modules"), &outer.join("modules"));
            found.extend(Repository::open(dir).map(|repository| Self { repository, outer }));
            return found;
        }
        let mut found = Vec::new();
        for entry in dir.read_dir().into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                found.extend(Self::all_in(&entry.path(), &outer.join(entry.file_name())));
            }
        }
        found
    }

    /// The newest of the commits that were made here, and that the outer repository has on no ref.
    fn own_tips(&self) -> Result<BTreeSet<String>> {
        let mut own = self.repository.git_without_files();
        own.args(["rev-list", "--parents", "--all", "--reflog", "--not", "--remotes", "--alternate-refs"]);
        let listing = String::from_utf8_lossy(&output_of(&mut own)?).into_owned();
        let parents: BTreeSet<&str> = listing.lines().flat_map(|line| line.split(' ').skip(1)).collect();
        let commits = listing.lines().filter_map(|line| line.split(' ').next());
        Ok(commits.filter(|commit| !parents.contains(commit)).map(String::from).collect())
    }

    pub(super) fn has_own_commits(&self) -> bool {
        self.own_tips().is_ok_and(|tips| !tips.is_empty())
    }

    /// Copies the commits that were made here to the outer repository, if there is one.
    pub(super) fn share_commits(&self) -> Result<()> {
        let Ok(outer) = Repository::open(&self.outer) else { return Ok(()) };
        let tips = self.own_tips()?;
        if tips.is_empty() {
            return Ok(());
        }
        keep_commits(&tips, &self.repository, &outer)
    }

    /// Sees to it that nothing is lost when this repository is deleted.
    pub(super) fn let_go(&self) -> Result<()> {
        let git_dir = &self.repository.git_dir;
        if let Ok(outer) = Repository::open(&self.outer) {
            self.share_commits()?;
            let base_ref = std::fs::read_to_string(git_dir.join(MARKER)).unwrap_or_default();
            if !base_ref.is_empty() {
                output_of(outer.git_without_files().args(["update-ref", "-d", &base_ref]))?;
            }
        } else if !is_private(git_dir) && self.has_own_commits() {
            self.become_outer().cannot("keep the workspace's commits in", &self.outer)?;
        }
        Ok(())
    }

    /// The real checkout never initialised this submodule. When it does, Git takes the repository that it finds.
    fn become_outer(&self) -> Result<()> {
        let git_dir = &self.repository.git_dir;
        for tip in self.own_tips()? {
            let kept = format!("refs/everfs/kept/{tip}");
            output_of(self.repository.git_without_files().args(["update-ref", &kept, &tip]))?;
        }
        unset(&self.repository, git_dir, "core.worktree");
        std::fs::create_dir_all(&self.outer)?;
        // One by one, since a submodule of its own may have gone ahead.
        for entry in git_dir.read_dir()? {
            let name = entry?.file_name();
            if name != "modules" && name != "index" {
                std::fs::rename(git_dir.join(&name), self.outer.join(&name))?;
            }
        }
        Ok(())
    }
}

/// Copies commits from `inner` to `outer`, where a ref keeps each.
pub(super) fn keep_commits(tips: &BTreeSet<String>, inner: &Repository, outer: &Repository) -> Result<()> {
    let mut fetch = outer.git_without_files();
    fetch.args(["-c", "protocol.version=2", "-c", "protocol.file.allow=always", "fetch", "--quiet", "--no-tags"]);
    fetch.args(["--no-recurse-submodules", "--no-write-fetch-head", "--no-auto-gc"]).arg(&inner.git_dir);
    fetch.args(tips.iter().map(|tip| format!("{tip}:refs/everfs/kept/{tip}")));
    output_of(&mut fetch).cannot("keep the workspace's commits in", &outer.git_dir)?;
    Ok(())
}

/// The Git directory from which a private repository borrows.
fn lender_of(git_dir: &Path) -> Option<PathBuf> {
    let line = std::fs::read(git_dir.join(ALTERNATES)).ok().filter(|_| is_private(git_dir))?;
    let objects = git_dir.join("objects").join(OsStr::from_bytes(line.trim_ascii_end()));
    Some(paths::resolve(&objects).ok()?.parent()?.into())
}
