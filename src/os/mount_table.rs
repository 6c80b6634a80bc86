//! Finding the mounts of this machine, and telling which are those of everfs.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, StatxFlags};

use crate::{Context, Result};

pub(crate) const FILESYSTEM_TYPE: &str = "fuse.everfs";

/// The number of a filesystem. Every mount of one filesystem has the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Device {
    pub major: u32,
    pub minor: u32,
}

impl Device {
    /// From `MAJOR:MINOR`, which `/proc` has in decimal in some files and in hexadecimal in others.
    pub(crate) fn parse(text: &[u8], radix: u32) -> Option<Self> {
        let mut numbers = str::from_utf8(text).ok()?.split(':').map(|number| u32::from_str_radix(number, radix));
        Some(Self { major: numbers.next()?.ok()?, minor: numbers.next()?.ok()? })
    }
}

/// Which file something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId {
    pub device: Device,
    pub inode: u64,
}

impl FileId {
    /// No daemon is asked about the file itself, so for a link in `/proc` this cannot hang.
    pub(crate) fn at(dir: impl AsFd, path: &Path) -> Option<Self> {
        let flags = AtFlags::STATX_DONT_SYNC | AtFlags::EMPTY_PATH;
        let stat = rustix::fs::statx(dir, path, flags, StatxFlags::empty()).ok()?;
        Some(Self { device: Device { major: stat.stx_dev_major, minor: stat.stx_dev_minor }, inode: stat.stx_ino })
    }

    pub(crate) fn of(path: &Path) -> Option<Self> {
        Self::at(rustix::fs::CWD, path)
    }
}

/// A line of the kernel's mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mounted {
    /// No two mounts share one, in whichever namespaces they are.
    pub id: u64,
    pub parent: u64,
    pub device: Device,
    /// The part of the filesystem that shows here.
    pub root: PathBuf,
    pub mountpoint: PathBuf,
    /// The group whose other members hear of what is mounted and unmounted in this mount.
    pub peer_group: Option<u64>,
    /// The groups that this mount hears from, besides its own.
    pub masters: Vec<u64>,
    pub filesystem_type: String,
    /// For an everfs mount, its control socket.
    pub source: PathBuf,
    /// Those of the mount, and those of its filesystem.
    pub options: Vec<String>,
    /// Whether this is the root of an everfs mount, not another filesystem or a bind mount of a part.
    pub is_everfs: bool,
}

impl Mounted {
    pub(crate) fn has_option(&self, option: &str) -> bool {
        self.options.iter().any(|own| own == option)
    }

    /// Where `path`, which lies in this mount, is within the filesystem.
    pub(crate) fn within_filesystem(&self, path: &Path) -> PathBuf {
        self.root.join(path.strip_prefix(&self.mountpoint).unwrap_or(path))
    }
}

/// Every mount, oldest first.
pub(crate) fn mounts() -> Result<Vec<Mounted>> {
    read("/proc/self/mountinfo".as_ref())
}

/// The mounts in some process's `mountinfo`.
pub(crate) fn read(mountinfo: &Path) -> Result<Vec<Mounted>> {
    let table = std::fs::read(mountinfo).cannot("read", mountinfo)?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

/// The one of `mounts` that the absolute `path` leads into.
pub(crate) fn innermost<'a>(mounts: impl IntoIterator<Item = &'a Mounted>, path: &Path) -> Option<&'a Mounted> {
    let holding = mounts.into_iter().filter(|mount| path.starts_with(&mount.mountpoint));
    holding.max_by_key(|mount| mount.mountpoint.as_os_str().len())
}

/// A line is `ID PARENT DEVICE ROOT MOUNTPOINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS`.
pub(super) fn parse_line(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = number(fields.next()?)?;
    let parent = number(fields.next()?)?;
    let device = Device::parse(fields.next()?, 10)?;
    let root = unescape(fields.next()?);
    let mountpoint = unescape(fields.next()?);
    let mut options = option_list(fields.next()?);

    let tags: Vec<&[u8]> = fields.by_ref().take_while(|field| *field != b"-").collect();
    let group = |name: &str| tags.iter().find_map(|tag| number(tag.strip_prefix(name.as_bytes())?));
    let peer_group = group("shared:");
    let masters = ["master:", "propagate_from:"].into_iter().filter_map(group).collect();

    let filesystem_type = String::from_utf8_lossy(fields.next()?).into_owned();
    let source = unescape(fields.next()?);
    options.extend(option_list(fields.next().unwrap_or_default()));
    let is_everfs = filesystem_type == FILESYSTEM_TYPE && root == Path::new("/");
    Some(Mounted {
        id,
        parent,
        device,
        root,
        mountpoint,
        peer_group,
        masters,
        filesystem_type,
        source,
        options,
        is_everfs,
    })
}

fn number(field: &[u8]) -> Option<u64> {
    str::from_utf8(field).ok()?.parse().ok()
}

fn option_list(field: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(field).split(',').map(String::from).collect()
}

/// The kernel writes a space, for one, as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some(&first) = field.first() {
        if let Some(byte) = leading_escape(field) {
            path.push(byte);
            field = &field[4..];
        } else {
            path.push(first);
            field = &field[1..];
        }
    }
    OsString::from_vec(path).into()
}

/// The byte that `text` stands for, if it starts with a backslash and three octal digits.
fn leading_escape(text: &[u8]) -> Option<u8> {
    let digits = text.strip_prefix(b"\\")?.get(..3)?;
    u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_mount_table_line_with_escapes() {
        let line = br"36 35 0:41 / /my\040dir\012x rw,nosuid shared:1 master:2 - fuse.everfs /run/a.sock user_id=0";
        let expected = Mounted {
            id: 36,
            parent: 35,
            device: Device { major: 0, minor: 41 },
            root: "/".into(),
            mountpoint: "/my dir\nx".into(),
            peer_group: Some(1),
            masters: vec![2],
            filesystem_type: "fuse.everfs".into(),
            source: "/run/a.sock".into(),
            options: vec!["rw".into(), "nosuid".into(), "user_id=0".into()],
            is_everfs: true,
        };
        assert_eq!(parse_line(line), Some(expected));
    }
}
