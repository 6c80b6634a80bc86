//! Space that is held back, so that deleting still works on a full disk.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::Disk;
use crate::{Context, Result};

/// Long enough to put a few files back, and short enough that a runaway writer gains little.
const LOAN: Duration = Duration::from_secs(20);

/// Ordinary writers hold it first, and are refused if they cannot. Work that frees space may use it up.
pub struct Reserve {
    disk: Disk,
    size: u64,
    place: ReservePlace,
    lent_until: Mutex<Option<Instant>>,
}

enum ReservePlace {
    /// A file of its own. Once that is removed, any other file can have the space.
    Ballast(PathBuf),
    /// Beyond the end of a file that is appended to, which alone can have the space.
    PastTheEnd { file: Arc<File>, allocated: AtomicU64 },
}

impl Reserve {
    /// `size` bytes in a file at `path`, but no more than a quarter of the disk.
    pub fn ballast(disk: &Disk, path: PathBuf, size: u64) -> Self {
        Self { disk: disk.clone(), size, place: ReservePlace::Ballast(path), lent_until: Mutex::default() }
    }

    /// `size` bytes beyond the end of `file`, whose length does not show them.
    pub fn past_the_end(disk: &Disk, file: Arc<File>, size: u64) -> Self {
        let place = ReservePlace::PastTheEnd { file, allocated: AtomicU64::new(0) };
        Self { disk: disk.clone(), size, place, lent_until: Mutex::default() }
    }

    /// Claims the space, unless it is still held.
    pub fn hold(&self) -> Result<()> {
        self.hold_beyond(0..0)
    }

    /// As [`Self::hold`], so that the space is still held once `appended` has been written. Ballast
    /// is apart from every write, so for it the range does not matter.
    pub fn hold_beyond(&self, appended: Range<u64>) -> Result<()> {
        match &self.place {
            ReservePlace::Ballast(path) => self.fill_ballast(path),
            ReservePlace::PastTheEnd { file, allocated } => self.extend(file, allocated, appended),
        }
    }

    /// Gives the space up to work that frees more.
    pub fn release(&self) {
        match &self.place {
            ReservePlace::Ballast(path) => {
                let _ = std::fs::remove_file(path);
            }
            // Appending uses it where it is.
            ReservePlace::PastTheEnd { .. } => {}
        }
    }

    /// As [`Self::release`], and ordinary writers may use the space too, for a short while.
    pub fn lend(&self) {
        *self.lent_until.lock() = Some(Instant::now() + LOAN);
        self.release();
    }

    fn fill_ballast(&self, path: &Path) -> Result<()> {
        if self.lent_until.lock().is_some_and(|until| Instant::now() < until) {
            return Ok(());
        }
        if path.metadata().is_ok_and(|ballast| ballast.len() > 0) {
            return Ok(());
        }
        let file = self.disk.open_or_create(path)?;
        let space = rustix::fs::fstatvfs(&file)?;
        let size = (space.f_blocks.saturating_mul(space.f_frsize) / 4).clamp(1, self.size);
        let allocated = self.disk.allocate(&file, 0, size);
        if allocated.is_err() {
            self.release();
        }
        allocated.context(|| "the store cannot take more")
    }

    fn extend(&self, file: &File, allocated: &AtomicU64, appended: Range<u64>) -> Result<()> {
        let needed = appended.end + self.size;
        if needed <= allocated.load(Ordering::Relaxed) {
            return Ok(());
        }
        // Some more than is needed, to do this less often.
        let end = needed + self.size / 4;
        self.disk.before_change()?;
        match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, appended.start, end - appended.start) {
            Ok(()) | Err(Errno::OPNOTSUPP) => allocated.store(end, Ordering::Relaxed),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
