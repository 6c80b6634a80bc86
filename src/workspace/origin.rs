//! What a workspace is a copy of: opening it, keeping it from being collected, and finding it when it has moved.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::base::{Base, Checkout, GoneBase, MomentOf, MomentTree, private_repositories_in};
use super::nearby;
use super::private_repository::InnerRepository;
use super::settings::WorkspaceSettings;
use super::worktree::Worktree;
use crate::beneath::Root;
use crate::disk::Disk;
use crate::git::Repository;
use crate::opcode::Seq;
use crate::os::mount_table;
use crate::store::{self, Config, registry};
use crate::{Context, Error, ErrorKind, Result, text};

/// Part of the on-disk format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Origin {
    Commit(Worktree),
    Moment {
        #[serde(with = "text::any_path")]
        store: PathBuf,
        seq: Seq,
        /// The name of its pin in the store.
        pin: String,
    },
}

impl Origin {
    /// `home` is the directory in which the workspace is kept.
    pub(crate) fn open(&self, home: &Path) -> Result<Arc<dyn Base>> {
        let open = || -> Result<Arc<dyn Base>> {
            match self {
                Self::Commit(worktree) => Ok(Arc::new(Checkout::open(worktree.checkout_of())?)),
                Self::Moment { store, seq, .. } => {
                    let WorkspaceSettings { with_ignored, made, .. } = WorkspaceSettings::of(home);
                    let of = MomentOf { store: store.clone(), seq: *seq, home: home.into(), with_ignored, made };
                    Ok(Arc::new(MomentTree::open(of)?))
                }
            }
        };
        open().context(|| "cannot read the base of the workspace")
    }

    /// Whether the repository or the store is still at its path, and not another that has taken its place.
    pub(super) fn is_in_place(&self) -> bool {
        match self {
            Self::Commit(worktree) => worktree.repository.git_dir.is_dir(),
            Self::Moment { store, pin, .. } => store::is_pinned(store, pin),
        }
    }

    /// Opens and holds the base. If it is gone, that gives a stand-in.
    pub(super) fn open_held(&self, disk: &Disk, home: &Path) -> Result<Arc<dyn Base>> {
        let base = match self {
            _ if self.is_in_place() => self.open(home)?,
            // The worktree may have been pruned, or the repository cloned anew. Holding adds it again.
            Self::Commit(_) => match self.open(home) {
                Ok(base) => base,
                Err(_) => return Ok(Arc::new(GoneBase)),
            },
            Self::Moment { .. } => return Ok(Arc::new(GoneBase)),
        };
        self.hold(disk)?;
        Ok(base)
    }

    /// `None` if the base has not moved, or cannot be found.
    pub(super) fn after_move(&self, home: &Path) -> Option<Self> {
        match self {
            Self::Commit(_) if self.is_in_place() => None,
            Self::Commit(worktree) => {
                let inode = WorkspaceSettings::of(home).repository_inode;
                let is_it = |git_dir: &Path| {
                    worktree.is_listed_in(git_dir)
                        && git_dir.metadata().is_ok_and(|meta| inode.is_none_or(|inode| meta.ino() == inode))
                };
                let found =
                    nearby::find(&worktree.repository.common_dir, |dir| is_it(&dir.join(".git")) || is_it(dir))?;
                Some(Self::Commit(worktree.within(&Repository::open(&found).ok()?)?))
            }
            Self::Moment { store, seq, pin } => {
                follow_recorded_dir(store);
                if self.is_in_place() {
                    return None;
                }
                let (store, _) = registry::all().ok()?.into_iter().find(|(store, _)| store::is_pinned(store, pin))?;
                Some(Self::Moment { store, seq: *seq, pin: pin.clone() })
            }
        }
    }

    /// What to say of a base that cannot be found.
    pub(crate) fn gone(&self) -> Error {
        let (what, hint) = match self {
            Self::Commit(worktree) => (
                format!("repository {}", text::path(&worktree.repository.common_dir)),
                "if the repository has moved, unmount the workspace and name its new place with --repo",
            ),
            Self::Moment { store, .. } => (format!("history {}", text::path(store)), "copy out what you need"),
        };
        let message = format!("the {what} is gone, so the workspace has only its own files, and is read-only");
        Error::of(ErrorKind::NotFound, message).hint(hint)
    }

    /// Keeps the base from `git gc` or `everfs prune`. It can be repeated.
    pub(super) fn hold(&self, disk: &Disk) -> Result<()> {
        match self {
            Self::Commit(worktree) => worktree.hold(),
            Self::Moment { store, pin, .. } if store::is_pinned(store, pin) => Ok(()),
            Self::Moment { store, seq, pin } => store::pin(disk, store, pin, *seq),
        }
    }

    /// The repositories that go when the workspace does, apart from its worktree.
    pub(super) fn inner_repositories(&self, home: &Path) -> Vec<InnerRepository> {
        match self {
            Self::Commit(Worktree { repository, .. }) => {
                InnerRepository::all_in(&repository.git_dir.join("modules"), &repository.common_dir.join("modules"))
            }
            // Each of these knows its own outer repository.
            Self::Moment { .. } => InnerRepository::all_in(&private_repositories_in(home), &home.join("none")),
        }
    }

    /// Copies the commits that were made in submodules to where they outlive the workspace.
    pub(crate) fn share_commits(&self, home: &Path) -> Result<()> {
        self.inner_repositories(home).iter().try_for_each(InnerRepository::share_commits)
    }

    pub(super) fn let_go(&self, disk: &Disk, home: &Path) -> Result<()> {
        if !WorkspaceSettings::of(home).is_throwaway {
            for inner in self.inner_repositories(home) {
                inner.let_go()?;
            }
        }
        match self {
            Self::Commit(worktree) => worktree.remove(),
            Self::Moment { store, pin, .. } if store.exists() => store::unpin(disk, store, pin),
            Self::Moment { .. } => Ok(()),
        }
    }
}

/// If the directory that `store` records has moved, has the store follow it.
fn follow_recorded_dir(store: &Path) {
    let Ok(config) = Config::load(store) else { return };
    let is_it = |dir: &Path| Root::open(dir).and_then(|root| root.identity()) == Ok(config.identity);
    let is_mounted =
        mount_table::mounts().is_ok_and(|mounts| mounts.iter().any(|mount| mount.mountpoint == config.dir));
    // Another directory may have taken its path.
    if is_mounted || is_it(&config.dir) {
        return;
    }
    if let Some(dir) = nearby::find(&config.dir, is_it) {
        let _ = registry::find(&dir);
    }
}
