//! Whether the disk under a directory can be recorded safely.
//!
//! History knows a file by its exact name, and the kernel knows it by its inode number. A disk on which either is
//! unreliable could have a restore delete the wrong file, or a write go astray.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, IFlags, Mode, OFlags, Timestamps};
use rustix::io::Result as OsResult;

use crate::beneath::Root;
use crate::os::filesystem::Filesystem;
use crate::{Error, ErrorKind, Result, text};

/// `FS_CASEFOLD_FL`, which `chattr +F` sets.
const IGNORES_CASE: IFlags = IFlags::from_bits_retain(0x4000_0000);
const USE_ANOTHER_DISK: &str = "keep the files on a disk such as ext4, XFS or Btrfs, and record them there";

#[derive(Clone, Copy)]
enum Flaw {
    KernelView(&'static str),
    IgnoresCase,
    UnreliableNumbers,
    SplitOverlay,
}

impl Flaw {
    fn reason(self) -> String {
        match self {
            Self::KernelView(name) => format!("it is on {name}, which holds views of the kernel and not files"),
            Self::IgnoresCase => "its disk takes names that differ only in case for the same file".into(),
            Self::UnreliableNumbers => "its disk does not give each file an inode number of its own that lasts".into(),
            Self::SplitOverlay => {
                "it is on an overlay of several filesystems, where the inode numbers of directories do not last".into()
            }
        }
    }

    fn hint(self) -> &'static str {
        match self {
            Self::SplitOverlay => "mount the overlay with `xino=on`; in a container, keep the files in a volume",
            _ => USE_ANOTHER_DISK,
        }
    }
}

/// `root` is the directory at `dir`.
pub(super) fn check(root: &Root, dir: &Path) -> Result<()> {
    let Some(flaw) = flaw_of(root) else { return Ok(()) };
    let message = format!("{} cannot be recorded safely: {}", text::path(dir), flaw.reason());
    Err(Error::of(ErrorKind::Invalid, message).hint(flaw.hint()))
}

fn flaw_of(root: &Root) -> Option<Flaw> {
    if let Filesystem::Kernel(name) = root.filesystem() {
        return Some(Flaw::KernelView(name));
    }
    if rustix::fs::ioctl_getflags(root.fd()).is_ok_and(|flags| flags.contains(IGNORES_CASE)) {
        return Some(Flaw::IgnoresCase);
    }
    if matches!(root.filesystem(), Filesystem::Journalled | Filesystem::Memory) {
        return None;
    }
    // Where no file can be made, the mount can do no harm either.
    Trial::begin(root).and_then(|trial| trial.run()).unwrap_or(None)
}

/// Two empty files that show how a disk behaves. Dropping it removes them, and puts back the directory's times.
struct Trial<'a> {
    root: &'a Root,
    times: Timestamps,
    first: String,
    second: String,
}

impl<'a> Trial<'a> {
    fn begin(root: &'a Root) -> OsResult<Self> {
        let stat = root.stat_of(root.fd())?;
        let times = Timestamps { last_access: stat.atime.into(), last_modification: stat.mtime.into() };
        let stem = format!(".everfs-trial-{}", crate::time::Time::now().as_nanos());
        Ok(Self { root, times, first: format!("{stem}-a"), second: format!("{stem}-b") })
    }

    fn dir(&self) -> &OwnedFd {
        self.root.fd()
    }

    fn run(&self) -> OsResult<Option<Flaw>> {
        let stat = |name: &str| rustix::fs::statat(self.dir(), name, AtFlags::SYMLINK_NOFOLLOW);
        for name in [&self.first, &self.second] {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            rustix::fs::openat(self.dir(), name, flags, Mode::RUSR | Mode::WUSR)?;
        }
        if stat(&self.first.to_uppercase()).is_ok() {
            return Ok(Some(Flaw::IgnoresCase));
        }
        let first = stat(&self.first)?;
        if self.root.filesystem() == Filesystem::Overlay && first.st_dev != stat(".")?.st_dev {
            return Ok(Some(Flaw::SplitOverlay));
        }
        let is_shared = stat(&self.second)?.st_ino == first.st_ino;
        rustix::fs::renameat(self.dir(), &self.first, self.dir(), &self.second)?;
        let has_changed = stat(&self.second)?.st_ino != first.st_ino;
        Ok((is_shared || has_changed).then_some(Flaw::UnreliableNumbers))
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        for name in [&self.first, &self.second] {
            let _ = rustix::fs::unlinkat(self.dir(), name, AtFlags::empty());
        }
        let _ = rustix::fs::futimens(self.dir(), &self.times);
    }
}
