//! The filesystems that everfs is measured beside, and how each is mounted at `mnt`.

use super::workdir::Workdir;
use crate::Result;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Filesystem {
    Disk,
    Bindfs,
    FuseOverlayfs,
    Everfs,
}

impl Filesystem {
    pub(crate) const ALL: [Self; 4] = [Self::Disk, Self::Bindfs, Self::FuseOverlayfs, Self::Everfs];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Disk => "disk",
            Self::Bindfs => "bindfs",
            Self::FuseOverlayfs => "fuse-overlayfs",
            Self::Everfs => "everfs",
        }
    }

    /// Where the files of `mnt` really lie.
    fn backing(self) -> &'static str {
        match self {
            Self::Disk | Self::Everfs => "mnt",
            Self::Bindfs | Self::FuseOverlayfs => "backing",
        }
    }

    /// Serves `mnt` with a copy of the directory `content` in it.
    pub(crate) fn serve_copy(self, dir: &Workdir, content: &str) -> Result<()> {
        dir.run(&["mkdir", "-p", self.backing()])?;
        dir.run(&["cp", "-a", &format!("{content}/."), self.backing()])?;
        self.serve(dir)
    }

    /// Serves `mnt`, and returns once the filesystem is idle.
    pub(crate) fn serve(self, dir: &Workdir) -> Result<()> {
        dir.run(&["mkdir", "-p", "mnt", self.backing()])?;
        match self {
            Self::Disk => Ok(()),
            Self::Bindfs => dir.run(&["bindfs", "--no-allow-other", "backing", "mnt"]),
            Self::FuseOverlayfs => {
                dir.run(&["mkdir", "lower", "work"])?;
                let options = format!(
                    "lowerdir={},upperdir={},workdir={}",
                    dir.path("lower"),
                    dir.path("backing"),
                    dir.path("work")
                );
                dir.run(&["fuse-overlayfs", "-o", &options, "mnt"])
            }
            Self::Everfs => {
                dir.run(&["everfs", "mount", "mnt"])?;
                dir.run(&["everfs", "-C", "mnt", "sync"])
            }
        }
    }
}
