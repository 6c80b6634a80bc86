//! Which other programs have a file of the directory open, locked or mapped, as far as `/proc` shows.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, StatxFlags};

use crate::opcode::Process;
use crate::store::index::NodeVersion;

/// How a program holds a file, from the loosest to the tightest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hold {
    Open,
    /// As a running program has its own code. Replacing the file does it no harm, but rewriting it would.
    Loaded,
    Mapped,
    Locked,
}

#[derive(Clone, Debug)]
pub(super) struct Holder {
    pub hold: Hold,
    pub process: Process,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Device {
    major: u32,
    minor: u32,
}

/// The tightest hold on each file, by its inode number, which is the same in the mount and beneath it.
#[derive(Default)]
pub(super) struct Holders(HashMap<u64, Holder>);

impl Holders {
    /// What cannot be read counts as not there: processes come and go, and may be another user's.
    pub(super) fn of(dir: &Path) -> Self {
        let mut holders = Self::default();
        let Some((device, _)) = identify(dir) else { return holders };
        for pid in entries(Path::new("/proc")).filter_map(|entry| entry.file_name()?.to_str()?.parse().ok()) {
            if pid != std::process::id() {
                holders.add_descriptors(pid, dir, device);
                holders.add_mappings(pid, dir, device);
            }
        }
        holders.add_locks(device);
        holders
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn holder(&self, version: &NodeVersion) -> Option<&Holder> {
        self.0.get(&version.state.stamp?.inode).filter(|_| !version.is_dir())
    }

    fn add(&mut self, inode: u64, hold: Hold, pid: u32) {
        if self.0.get(&inode).is_none_or(|known| known.hold < hold) {
            let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_else(|_| b"(unknown)".into());
            let name = String::from_utf8_lossy(name.trim_ascii()).into_owned();
            self.0.insert(inode, Holder { hold, process: Process { pid, name, run: None } });
        }
    }

    fn add_descriptors(&mut self, pid: u32, dir: &Path, device: Device) {
        let process = PathBuf::from(format!("/proc/{pid}"));
        let links: Vec<(PathBuf, PathBuf)> =
            entries(&process.join("fd")).filter_map(|link| Some((link.read_link().ok()?, link))).collect();
        let is_daemon = links.iter().any(|(file, _)| file == Path::new("/dev/fuse"));
        for (file, link) in links.iter().filter(|(file, _)| file.is_absolute()) {
            let Some((its_device, inode)) = identify(link) else { continue };
            // A container knows the mount by another path. Beneath the mount, the device is another,
            // and there the daemon keeps descriptors of its own.
            if its_device == device || (file.starts_with(dir) && !is_daemon) {
                let info = std::fs::read_to_string(process.join("fdinfo").join(link.file_name().unwrap_or_default()));
                let is_locked = info.is_ok_and(|info| info.lines().any(|line| line.starts_with("lock:")));
                self.add(inode, if is_locked { Hold::Locked } else { Hold::Open }, pid);
            }
        }
    }

    /// A line is `ADDRESSES PERMISSIONS OFFSET MAJOR:MINOR INODE PATH`.
    fn add_mappings(&mut self, pid: u32, dir: &Path, device: Device) {
        let maps = std::fs::read(format!("/proc/{pid}/maps")).unwrap_or_default();
        for line in maps.split(|&byte| byte == b'\n') {
            let fields: Vec<&[u8]> = line.splitn(6, |&byte| byte == b' ').collect();
            let [_, permissions, _, its_device, inode, file] = fields[..] else { continue };
            let file = Path::new(OsStr::from_bytes(file.trim_ascii_start()));
            let is_inside = parse_device(&String::from_utf8_lossy(its_device)) == Some(device) || file.starts_with(dir);
            if is_inside && let Ok(inode) = String::from_utf8_lossy(inode).parse() {
                self.add(inode, if permissions.ends_with(b"s") { Hold::Mapped } else { Hold::Loaded }, pid);
            }
        }
    }

    /// These include other users' locks. A line is `ID: KIND ADVISORY ACCESS PID MAJOR:MINOR:INODE START END`.
    fn add_locks(&mut self, device: Device) {
        for line in std::fs::read_to_string("/proc/locks").unwrap_or_default().lines() {
            let fields: Vec<&str> = line.split_whitespace().collect();
            let [_, _, _, _, pid, file, ..] = fields[..] else { continue };
            let Some((its_device, inode)) = file.rsplit_once(':') else { continue };
            let pid = pid.parse().unwrap_or(0);
            if parse_device(its_device) == Some(device)
                && pid != std::process::id()
                && let Ok(inode) = inode.parse()
            {
                self.add(inode, Hold::Locked, pid);
            }
        }
    }
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// A file's device and inode number. This asks no daemon, so it cannot hang.
fn identify(path: &Path) -> Option<(Device, u64)> {
    let stat = rustix::fs::statx(rustix::fs::CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok()?;
    Some((Device { major: stat.stx_dev_major, minor: stat.stx_dev_minor }, stat.stx_ino))
}

fn parse_device(text: &str) -> Option<Device> {
    let (major, minor) = text.split_once(':')?;
    Some(Device { major: u32::from_str_radix(major, 16).ok()?, minor: u32::from_str_radix(minor, 16).ok()? })
}
