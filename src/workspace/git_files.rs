//! Writing a file in a Git directory, as Git itself would.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::{Context, Result};

/// Git skips `.lock` files, and never sees half of what is renamed into place.
pub(super) fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> io::Result<()> {
        let dir = path.parent().unwrap_or(path);
        std::fs::create_dir_all(dir)?;
        let mode = Permissions::from_mode(0o666);
        let mut draft = tempfile::Builder::new().prefix("everfs").suffix(".lock").permissions(mode).tempfile_in(dir)?;
        draft.as_file_mut().write_all(bytes)?;
        draft.persist(path)?;
        Ok(())
    };
    write().cannot("write", path)
}

pub(super) fn is_written(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.len() > 0)
}
