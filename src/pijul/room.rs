//! The floor of free space above which Pijul pauses, so that what is derived never fills the disk.

use std::path::Path;

use rustix::io::Errno;

use crate::{Context, Error, ErrorKind, Result, text};

/// The floor is a tenth of the disk, up to this.
const MAX_FLOOR: u64 = 1 << 30;

/// Fails as a full disk does, unless `bytes` can be written and leave the floor free.
pub(super) fn check(store_dir: &Path, bytes: u64) -> Result<()> {
    let space = rustix::fs::statvfs(store_dir).cannot("use", store_dir)?;
    // It is zero on a disk that does not tell its size.
    let floor = (space.f_blocks.saturating_mul(space.f_frsize) / 10).min(MAX_FLOOR);
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    if floor == 0 || free >= floor + bytes {
        return Ok(());
    }
    let message = format!("Pijul leaves the last {} of the store's disk free, and has no room", text::size(floor));
    let mut error = Error::of(ErrorKind::System, message)
        .hint("history is safe in the journal; Pijul goes on once there is more free space");
    error.errno = Some(Errno::NOSPC.raw_os_error());
    Err(error)
}
