//! Where things are in the directory that keeps a workspace.

use std::path::{Path, PathBuf};

pub fn journal_in(dir: &Path) -> PathBuf {
    dir.join("journal")
}

pub fn content_in(dir: &Path) -> PathBuf {
    dir.join("data")
}
