//! Where the repository is in a store, and what can be done with it unopened.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk::{self, Disk};
use crate::opcode::Seq;
use crate::{Context, Result};

/// How far the repository has come, where that is past its last change.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct NotedPosition {
    pub seq: Seq,
    /// The note counts only while this is still the last change.
    pub last_change: String,
}

impl NotedPosition {
    pub(super) fn path(store_dir: &Path) -> PathBuf {
        dot_dir(store_dir).join("everfs-position")
    }

    pub(super) fn read(store_dir: &Path) -> Self {
        disk::read_cell::<Self>(&Self::path(store_dir)).unwrap_or_default()
    }
}

pub(crate) fn dir(store_dir: &Path) -> PathBuf {
    store_dir.join("pijul")
}

pub(super) fn dot_dir(store_dir: &Path) -> PathBuf {
    dir(store_dir).join(".pijul")
}

/// Where a repository is while it is being removed.
pub(super) fn doomed_dir(store_dir: &Path) -> PathBuf {
    store_dir.join("pijul.old")
}

/// The seq that the repository was last known to be at.
pub(crate) fn position(store_dir: &Path) -> Seq {
    NotedPosition::read(store_dir).seq
}

/// Removes the repository all at once, so that it is built anew.
pub(crate) fn remove(disk: &Disk, store_dir: &Path) -> Result<()> {
    let repository = dir(store_dir);
    let doomed = doomed_dir(store_dir);
    disk.remove(&doomed)?;
    if repository.exists() {
        std::fs::rename(&repository, &doomed).cannot("remove", &repository)?;
        disk.sync(store_dir)?;
    }
    disk.remove(&doomed)
}
