//! A workspace as a linked worktree of its repository.

use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::tree::{base_id, join};
use crate::git::{EntryKind, ObjectId, Objects, Repository, id_bytes, output_of};
use crate::os::paths;
use crate::shell::Caller;
use crate::time::Time;
use crate::{Context, Result, text};

const LOCK_REASON: &str = "an everfs workspace; `everfs workspace --delete` removes it";

/// Part of the on-disk format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Worktree {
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

/// Git skips `.lock` files, and never sees half of what is renamed into place.
fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        let dir = path.parent().unwrap_or(path);
        std::fs::create_dir_all(dir)?;
        let mode = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let mut draft = tempfile::Builder::new().prefix("everfs").suffix(".lock").permissions(mode).tempfile_in(dir)?;
        draft.as_file_mut().write_all(bytes)?;
        draft.persist(path).map(drop).map_err(|failure| failure.error)
    };
    write().cannot("write", path)
}

impl Worktree {
    /// Gets a Git directory of its own. [`Self::hold`] completes it.
    pub(super) fn add(main: &Repository, commit: ObjectId, mountpoint: &Path) -> Result<Self> {
        let git_dir = if main.reftable {
            let add = ["worktree", "add", "--quiet", "--no-checkout", "--detach", "--lock", "--reason", LOCK_REASON];
            output_of(main.git().args(add).arg(mountpoint).arg(commit.to_string()))?;
            let added = Repository::open(mountpoint)?;
            std::fs::remove_file(mountpoint.join(".git"))?;
            added.git_dir
        } else {
            // `git worktree add` would take longer than all the rest of mounting.
            let all = main.common_dir.join("worktrees");
            let mut builder = tempfile::Builder::new();
            let prefix = format!("{}-", paths::label(mountpoint));
            let made =
                std::fs::create_dir_all(&all).and_then(|()| builder.prefix(&prefix).rand_bytes(4).tempdir_in(&all));
            made.cannot("add a worktree to", &main.common_dir)?.keep()
        };
        let repository = Repository { git_dir, ..main.clone() };
        Ok(Self { repository, mountpoint: mountpoint.into(), commit, time: checkout_time() })
    }

    pub(super) fn moved_to(&self, commit: ObjectId) -> Self {
        Self { commit, time: checkout_time(), ..self.clone() }
    }

    /// `HEAD` moves on as the user works, so the base needs a ref of its own.
    fn base_ref(&self) -> PathBuf {
        Path::new("refs/everfs").join(self.repository.git_dir.file_name().unwrap_or_default())
    }

    /// Writes what is missing of the worktree, and points the base's ref at the base.
    pub(super) fn hold(&self) -> Result<()> {
        let Repository { git_dir, common_dir, reftable, .. } = &self.repository;
        if *reftable {
            return output_of(
                self.repository.git().arg("update-ref").arg(self.base_ref()).arg(self.commit.to_string()),
            )
            .map(drop);
        }
        let (commit, dot_git) = (self.commit.to_string(), self.mountpoint.join(".git"));
        // Locked first, and listed only once it has `gitdir`: other commands may be running.
        let files = [
            ("locked", LOCK_REASON.as_bytes()),
            ("commondir", b"../.."),
            ("HEAD", commit.as_bytes()),
            ("gitdir", dot_git.as_os_str().as_bytes()),
        ];
        for (name, line) in files {
            if !git_dir.join(name).metadata().is_ok_and(|file| file.len() > 0) {
                write_whole(&git_dir.join(name), &[line, b"\n"].concat())?;
            }
        }
        let (path, line) = (common_dir.join(self.base_ref()), format!("{commit}\n").into_bytes());
        if std::fs::read(&path).is_ok_and(|held| held == line) {
            return Ok(());
        }
        // `git pack-refs` removes the directory whenever it finds it empty.
        write_whole(&path, &line).or_else(|_| write_whole(&path, &line))
    }

    fn main(&self) -> Repository {
        Repository { git_dir: self.repository.common_dir.clone(), ..self.repository.clone() }
    }

    /// Whether `HEAD` has moved, or nothing but this worktree keeps the base.
    pub(super) fn has_own_commits(&self) -> bool {
        let others = ["--not", "--branches", "--tags", "--remotes", "HEAD", "--"];
        let unshared = ["rev-list", "-n1", "--ignore-missing", &self.commit.to_string()];
        self.repository.commit_named("HEAD").is_ok_and(|head| head != Some(self.commit))
            || output_of(self.main().git().args(unshared).args(others)).is_ok_and(|commits| !commits.is_empty())
    }

    pub(super) fn remove(&self) -> Result<()> {
        let Repository { git_dir, common_dir, .. } = &self.repository;
        if !common_dir.exists() {
            return Ok(());
        }
        output_of(self.main().git().args(["update-ref", "-d"]).arg(self.base_ref()))?;
        match std::fs::remove_dir_all(git_dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.cannot("remove", git_dir),
        }
    }

    pub(super) fn dot_git(&self) -> Vec<u8> {
        [b"gitdir: ", self.repository.git_dir.as_os_str().as_bytes(), b"\n"].concat()
    }

    /// Writes the base's index if there is none. Without one, Git would see every file as deleted.
    pub(super) fn ensure_index(&self) -> Result<()> {
        static BUILDING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let _building = BUILDING.lock();
        if self.repository.git_dir.join("index").metadata().is_ok_and(|index| index.len() > 0) {
            return Ok(());
        }
        self.write_index()
    }

    /// Each entry carries what `stat` will say, so that Git need not read a file to trust it.
    pub(super) fn write_index(&self) -> Result<()> {
        let (objects, owner) = (Objects::new(&self.repository, 1), Caller::current());
        let (mut index, mut count) = (b"DIRC\0\0\0\x02\0\0\0\0".to_vec(), 0_u32);
        let mut stack = vec![(Vec::new(), EntryKind::Tree, objects.commit(self.commit)?.0)];
        while let Some((path, kind, id)) = stack.pop() {
            let (mode, size) = match kind {
                EntryKind::Tree => {
                    let tree = objects.tree(id)?;
                    let entries = tree.entries.iter().rev().filter(|entry| !is_dot_git(&entry.name));
                    stack.extend(entries.map(|entry| (join(&path, &entry.name), entry.kind, entry.id)));
                    continue;
                }
                EntryKind::Submodule => (0o160000, Ok(0)),
                EntryKind::Symlink => (0o120000, objects.blob_size(id)),
                EntryKind::Executable => (0o100755, objects.blob_size(id)),
                EntryKind::File => (0o100644, objects.blob_size(id)),
            };
            // Git keeps the low 32 bits of each number. A size of zero makes it look at the file.
            let (start, secs, inode) = (index.len(), self.time.secs as u32, base_id(&path).0 as u32);
            let stat = [secs, 0, secs, 0, 0, inode, mode, owner.uid, owner.gid, size.unwrap_or(0) as u32];
            index.extend(stat.iter().flat_map(|number| number.to_be_bytes()));
            index.extend(id.as_slice());
            index.extend((path.len().min(0xfff) as u16).to_be_bytes());
            index.extend(&path);
            index.resize(start + (index.len() - start + 1).next_multiple_of(8), 0);
            count += 1;
        }
        index[8..12].copy_from_slice(&count.to_be_bytes());
        let mut hasher = gix::hash::hasher(self.repository.hash());
        hasher.update(&index);
        index.extend(hasher.try_finalize().map_err(|error| crate::Error::new(error.to_string()))?.as_slice());
        write_whole(&self.repository.git_dir.join("index"), &index)
    }
}

/// Git refuses to check this name out: it would let a commit plant hooks and configuration.
pub fn is_dot_git(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b".git")
}
