//! Files that are written through a mapping, where a full disk means SIGBUS and not an error.

use std::io;
use std::path::Path;

use rustix::fs::IFlags;

const BTRFS: u32 = 0x9123_683e;

/// On Btrfs, makes an empty file at `path` that is overwritten in place, unless there is a file already.
/// Otherwise each store to its mapping would need new space.
pub(crate) fn prepare_for_mapping(path: &Path) -> io::Result<()> {
    let Some(dir) = path.parent() else { return Ok(()) };
    if path.exists() || rustix::fs::statfs(dir)?.f_type as u32 != BTRFS {
        return Ok(());
    }
    // It gets its name only when it is closed, because closing a file drops this process's locks on it.
    let new = tempfile::NamedTempFile::new_in(dir)?;
    rustix::fs::ioctl_setflags(&new, IFlags::NOCOW)?;
    Ok(new.into_temp_path().persist_noclobber(path)?)
}
