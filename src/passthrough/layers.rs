//! Hard links in a lower layer of overlayfs.
//!
//! A change copies up only the name that it was made by, as a new file. The kernel tells the daemon the node and not
//! the name, so a write meant for one name could go to another. Each name is therefore copied up when it is looked up,
//! before the kernel can take it for the other.

use std::os::fd::OwnedFd;

use rustix::fs::OFlags;

use super::Passthrough;
use crate::beneath::{self, Stat};
use crate::os::filesystem::Filesystem;
use crate::shell::{FsResult, Kind};

impl Passthrough {
    pub(super) fn may_be_linked_in_lower_layer(&self, stat: &Stat) -> bool {
        self.root.filesystem() == Filesystem::Overlay && stat.kind == Kind::File && stat.nlink > 1
    }

    /// Returns what is at the name afterwards. A file of the upper layer stays as it is, with all its names.
    pub(super) fn copy_up(&self, dir: &OwnedFd, name: &[u8]) -> FsResult<Stat> {
        let file = beneath::open_name(dir, name)?;
        // If this is refused, so is every write.
        let _ = beneath::force_reopen(&file, OFlags::WRONLY);
        Ok(self.root.stat_of(&file)?)
    }
}
