//! The floor of free space on the store's disk. Near it, writers wait while history is thinned.

use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::os::bell::Bell;

/// The floor is a quarter of the disk, but no more than this.
const HIGHEST_FLOOR: u64 = 1 << 30;
/// After this, a writer takes its chances.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct FreeSpace {
    pub free: u64,
    pub floor: u64,
}

impl FreeSpace {
    /// `None` for a disk that does not tell its size.
    pub(crate) fn of(dir: &Path) -> Option<Self> {
        let space = rustix::fs::statvfs(dir).ok().filter(|space| space.f_blocks > 0)?;
        let size = space.f_blocks.saturating_mul(space.f_frsize);
        Some(Self { free: space.f_bavail.saturating_mul(space.f_frsize), floor: (size / 4).min(HIGHEST_FLOOR) })
    }

    pub(crate) fn is_low(self) -> bool {
        self.free < self.floor
    }
}

/// Where writers meet the thread that makes room.
pub struct Floor {
    dir: PathBuf,
    /// Rung when the size of the store should be looked at.
    pub check_due: Bell,
    relief: Mutex<Relief>,
    relieved: Condvar,
}

#[derive(Default)]
struct Relief {
    /// There is a thread that makes room. Without one, waiting is of no use.
    is_attended: bool,
    /// Room has been asked for, and that thread has not answered yet.
    is_pending: bool,
    /// Its last answer left the disk below the floor.
    was_futile: bool,
    /// What writers have claimed below the floor since its last answer.
    claimed: u64,
}

impl Floor {
    pub(super) fn new(dir: &Path) -> Self {
        Self { dir: dir.into(), check_due: Bell::default(), relief: Mutex::default(), relieved: Condvar::new() }
    }

    /// Asks for room below the floor, and waits for it below half of that.
    pub(super) fn before_claim(&self, bytes: u64) {
        let Some(space) = FreeSpace::of(&self.dir).filter(|space| space.is_low()) else { return };
        let mut relief = self.relief.lock();
        relief.claimed = relief.claimed.saturating_add(bytes);
        // A disk that others have filled is not worth another look for every write.
        if relief.is_attended && (!relief.was_futile || relief.claimed >= space.floor / 8) {
            relief.is_pending = true;
            self.check_due.ring();
        }
        if space.free < space.floor / 2 {
            self.relieved.wait_while_for(&mut relief, |relief| relief.is_pending, LONGEST_WAIT);
            relief.is_pending = false;
        }
    }

    /// Says that all the room has been made that can be for now.
    pub fn answer(&self) {
        let was_futile = FreeSpace::of(&self.dir).is_some_and(FreeSpace::is_low);
        *self.relief.lock() = Relief { is_attended: true, is_pending: false, was_futile, claimed: 0 };
        self.relieved.notify_all();
    }

    pub fn is_asked(&self) -> bool {
        self.relief.lock().is_pending
    }
}
