//! Where things are in the directory that keeps a workspace.

use std::path::{Path, PathBuf};

pub(crate) fn journal_in(dir: &Path) -> PathBuf {
    dir.join("journal")
}

pub(crate) fn content_in(dir: &Path) -> PathBuf {
    dir.join("data")
}

pub(crate) fn settings_in(dir: &Path) -> PathBuf {
    dir.join("settings.json")
}

pub(crate) fn applied_in(dir: &Path) -> PathBuf {
    dir.join("applied")
}
