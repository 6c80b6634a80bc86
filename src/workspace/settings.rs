//! What a workspace knows of itself beside its journal. The first release wrote none of it, and ignores it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::layout::settings_in;
use crate::time::Time;
use crate::{Context, Result, disk, json};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct WorkspaceSettings {
    #[serde(flatten, with = "json::mountpoint")]
    pub mountpoint: PathBuf,
    pub made: Time,
    /// Whether a moment comes with the unrecorded paths.
    pub with_ignored: bool,
    /// It lasts for one command, so nothing of it needs to be durable.
    pub is_throwaway: bool,
    /// The commit that it was made of. A discard can give it a later base.
    pub first_commit: Option<String>,
    /// The inode number of the Git directory, which tells a repository that has moved from a copy of it.
    pub repository_inode: Option<u64>,
}

impl WorkspaceSettings {
    /// `None` for a workspace of the first release.
    pub(crate) fn load(home: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(settings_in(home)).ok()?).ok()
    }

    pub(crate) fn of(home: &Path) -> Self {
        Self::load(home).unwrap_or_default()
    }

    /// The next flush makes it durable.
    pub(super) fn save(&self, home: &Path) -> Result<()> {
        let path = settings_in(home);
        let draft = disk::draft_of(&path);
        std::fs::write(&draft, serde_json::to_vec(self)?).cannot("write", &path)?;
        std::fs::rename(&draft, &path).cannot("write", &path)
    }
}
