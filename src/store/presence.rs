//! Notices that a store has been deleted, moved or replaced while it is open.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::frames::{Appender, HOLE_ALIGNMENT, Pos};
use crate::{Error, ErrorKind, Result, text};

/// In a storm of changes, the disk is asked no more often than this.
const TRUSTED_FOR: Duration = Duration::from_millis(2);

/// Remembers when the store was last seen in its place.
#[derive(Default)]
pub(super) struct StoreSighting(Option<Instant>);

impl StoreSighting {
    /// `log` is the raw journal, and `path` makes the path that its open segment should have.
    pub(super) fn check<P: AsRef<Path>>(
        &mut self,
        store_dir: &Path,
        log: &Appender,
        path: impl FnOnce() -> P,
    ) -> Result<()> {
        if self.0.is_some_and(|seen| seen.elapsed() < TRUSTED_FOR) {
            return Ok(());
        }
        check(store_dir, log.file(), path().as_ref())?;
        // Copying an older store over this one keeps the inodes. Settling may have punched out what is further back.
        let end = log.end();
        let unpunched = Pos { offset: end.offset - end.offset % HOLE_ALIGNMENT, ..end };
        if log.is_overwritten(unpunched) || log.file().metadata()?.len() < end.offset {
            return Err(gone(store_dir));
        }
        self.0 = Some(Instant::now());
        Ok(())
    }
}

/// Fails unless `path`, in the store or the store itself, still leads to `open`.
pub(super) fn check(store_dir: &Path, open: &File, path: &Path) -> Result<()> {
    let ours = open.metadata()?;
    match path.metadata() {
        Ok(there) if there.dev() == ours.dev() && there.ino() == ours.ino() => Ok(()),
        Ok(_) => Err(gone(store_dir)),
        Err(error) if matches!(error.kind(), std::io::ErrorKind::NotFound | std::io::ErrorKind::NotADirectory) => {
            Err(gone(store_dir))
        }
        Err(error) => Err(error.into()),
    }
}

fn gone(store_dir: &Path) -> Error {
    let store = text::path(store_dir);
    let message = format!("the store {store} has been deleted, moved or replaced, so changes are refused");
    Error::of(ErrorKind::NotFound, message)
        .hint("the files are untouched; move the store back, or `everfs unmount` and mount again to go on recording")
}
