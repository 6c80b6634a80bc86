//! A workspace as a linked worktree of its repository.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::base::CheckoutOf;
use super::git_files::{is_written, write_whole};
use crate::git::{ObjectId, Repository, fields_of, id_bytes, output_of};
use crate::os::paths;
use crate::time::Time;
use crate::{Context, Result, text};

const LOCK_REASON: &str = "an everfs workspace; `everfs workspace --delete` removes it";

/// Part of the on-disk format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Worktree {
    /// Its `git_dir` is the worktree's own.
    pub repository: Repository,
    #[serde(with = "text::any_path")]
    pub mountpoint: PathBuf,
    #[serde(with = "id_bytes")]
    pub commit: ObjectId,
    /// The time of every file of the base.
    pub time: Time,
}

/// Now, as in a checkout, but in an earlier second than the index and any edit. Git distrusts an
/// index entry as new as the index, and misses an edit as old as its entry.
fn checkout_time() -> Time {
    Time { secs: Time::now().secs - 2, nanos: 0 }
}

/// Has Git add the worktree, and returns its Git directory.
fn add_through_git(main: &Repository, commit: ObjectId, mountpoint: &Path) -> Result<PathBuf> {
    let add = ["worktree", "add", "--quiet", "--no-checkout", "--detach", "--lock", "--reason", LOCK_REASON];
    output_of(main.git().args(add).arg(mountpoint).arg(commit.to_string()))?;
    let added = Repository::open(mountpoint)?;
    std::fs::remove_file(mountpoint.join(".git"))?;
    Ok(added.git_dir)
}

/// Makes an empty Git directory for a worktree, under a name that no other has.
fn make_git_dir(main: &Repository, mountpoint: &Path) -> io::Result<PathBuf> {
    let worktrees = main.common_dir.join("worktrees");
    std::fs::create_dir_all(&worktrees)?;
    let prefix = format!("{}-", paths::label(mountpoint));
    Ok(tempfile::Builder::new().prefix(&prefix).rand_bytes(4).tempdir_in(&worktrees)?.keep())
}

impl Worktree {
    /// Gets a Git directory of its own. [`Self::hold`] completes it.
    pub(super) fn add(main: &Repository, commit: ObjectId, mountpoint: &Path) -> Result<Self> {
        let git_dir = if main.reftable {
            add_through_git(main, commit, mountpoint)?
        } else {
            // `git worktree add` would take longer than all the rest of mounting.
            make_git_dir(main, mountpoint).cannot("add a worktree to", &main.common_dir)?
        };
        let repository = Repository { git_dir, ..main.clone() };
        Ok(Self { repository, mountpoint: mountpoint.into(), commit, time: checkout_time() })
    }

    pub(crate) fn moved_to(&self, commit: ObjectId) -> Self {
        Self { commit, time: checkout_time(), ..self.clone() }
    }

    /// The files and directories that another commit does not have as the base has them.
    pub(super) fn paths_differing_in(&self, other: ObjectId) -> Result<Vec<Vec<u8>>> {
        let mut git = self.repository.git_without_files();
        git.args(["diff-tree", "-r", "-t", "-z", "--name-only"]);
        fields_of(git.args([self.commit.to_string(), other.to_string()]))
    }

    /// The paths that the index does not have as `HEAD` has them. There are none if either is missing.
    pub(super) fn staged_paths(&self) -> Vec<Vec<u8>> {
        if !is_written(&self.repository.git_dir.join("index")) {
            return Vec::new();
        }
        let list = ["diff-index", "--cached", "-z", "--name-only", "HEAD", "--"];
        fields_of(self.repository.git_without_files().args(list)).unwrap_or_default()
    }

    fn name(&self) -> &Path {
        Path::new(self.repository.git_dir.file_name().unwrap_or_default())
    }

    /// Whether the Git directory `common_dir` has this worktree.
    pub(super) fn is_listed_in(&self, common_dir: &Path) -> bool {
        common_dir.join("worktrees").join(self.name()).is_dir()
    }

    /// The same worktree, once its repository has become `main`. `None` if that is another.
    pub(super) fn within(&self, main: &Repository) -> Option<Self> {
        let git_dir = main.common_dir.join("worktrees").join(self.name());
        let repository = Repository { git_dir, ..main.clone() };
        self.is_listed_in(&main.common_dir).then(|| Self { repository, ..self.clone() })
    }

    /// `HEAD` moves on as the user works, so the base needs a ref of its own.
    fn base_ref(&self) -> PathBuf {
        Path::new("refs/everfs").join(self.name())
    }

    pub(super) fn checkout_of(&self) -> CheckoutOf {
        CheckoutOf {
            repository: self.repository.clone(),
            commit: self.commit,
            git_dir: self.repository.git_dir.clone(),
            base_ref: format!("refs/everfs/{}", paths::label(&self.mountpoint)),
            prefix: Vec::new(),
            time: self.time,
        }
    }

    /// Writes what is missing of the worktree, and points the base's ref at the base.
    pub(super) fn hold(&self) -> Result<()> {
        if self.repository.reftable {
            output_of(self.repository.git().arg("update-ref").arg(self.base_ref()).arg(self.commit.to_string()))?;
        } else {
            self.write_missing_files()?;
            self.write_base_ref()?;
        }
        self.share_keys()
    }

    /// git-crypt looks for its keys in a worktree's own Git directory, and fails without them.
    fn share_keys(&self) -> Result<()> {
        let link = self.repository.git_dir.join("git-crypt");
        if self.repository.common_dir.join("git-crypt").is_dir() && link.symlink_metadata().is_err() {
            std::os::unix::fs::symlink("../../git-crypt", &link).cannot("create", &link)?;
        }
        Ok(())
    }

    fn write_missing_files(&self) -> Result<()> {
        let commit = self.commit.to_string();
        let dot_git = self.mountpoint.join(".git");
        // Locked first, and listed only once it has `gitdir`: other commands may be running.
        let files = [
            ("locked", LOCK_REASON.as_bytes()),
            ("commondir", b"../.."),
            ("HEAD", commit.as_bytes()),
            ("gitdir", dot_git.as_os_str().as_bytes()),
        ];
        for (name, line) in files {
            let path = self.repository.git_dir.join(name);
            if !is_written(&path) {
                write_whole(&path, &[line, b"\n"].concat())?;
            }
        }
        Ok(())
    }

    fn write_base_ref(&self) -> Result<()> {
        let path = self.repository.common_dir.join(self.base_ref());
        let line = format!("{}\n", self.commit).into_bytes();
        if std::fs::read(&path).is_ok_and(|held| held == line) {
            return Ok(());
        }
        // `git pack-refs` removes the directory whenever it finds it empty.
        write_whole(&path, &line).or_else(|_| write_whole(&path, &line))
    }

    pub(super) fn main(&self) -> Repository {
        Repository { git_dir: self.repository.common_dir.clone(), ..self.repository.clone() }
    }

    /// Whether `HEAD` has moved, or nothing but this worktree keeps the base.
    pub(super) fn has_own_commits(&self) -> bool {
        if self.repository.commit_named("HEAD").is_ok_and(|head| head != Some(self.commit)) {
            return true;
        }
        let mut unshared = self.main().git();
        unshared.args(["rev-list", "-n1", "--ignore-missing", &self.commit.to_string()]);
        unshared.args(["--not", "--branches", "--tags", "--remotes", "HEAD", "--"]);
        output_of(&mut unshared).is_ok_and(|commits| !commits.is_empty())
    }

    /// The commits that nothing but this worktree keeps, each as its short id and subject.
    pub(super) fn commits_on_no_branch(&self) -> Vec<String> {
        let Ok(Some(head)) = self.repository.commit_named("HEAD") else { return Vec::new() };
        let mut log = self.main().git();
        log.args(["log", "--no-show-signature", "--format=%h %s", "--ignore-missing", &head.to_string()]);
        log.args(["--not", "--branches", "--tags", "--remotes", "HEAD", "--"]);
        let listing = output_of(&mut log).unwrap_or_default();
        listing.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).map(text::escape).collect()
    }

    pub(super) fn remove(&self) -> Result<()> {
        let Repository { git_dir, common_dir, .. } = &self.repository;
        if !common_dir.join("objects").exists() {
            return Ok(());
        }
        output_of(self.main().git().args(["update-ref", "-d"]).arg(self.base_ref()))?;
        match std::fs::remove_dir_all(git_dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.cannot("remove", git_dir),
        }
    }
}
