//! The locks and listening sockets in a directory, which a mount over it would split in two.
//!
//! The kernel ties both to an inode, and a mount has inodes of its own. So a lock that is held
//! beneath is granted again in the mount, and a socket there refuses connections.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileTypeExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::mount_table::{self, Device, FileId};
use super::processes::{ProcessId, Program};
use super::{holders, paths};
use crate::{Result, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClaimKind {
    Lock,
    Socket,
}

#[derive(Clone, Debug)]
pub(crate) struct Claim {
    pub kind: ClaimKind,
    pub path: PathBuf,
    /// Empty if none can be seen.
    pub programs: Vec<Program>,
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self.kind {
            ClaimKind::Lock => "is locked by",
            ClaimKind::Socket => "is a socket of",
        };
        let programs = match &self.programs[..] {
            [] => "a program of another user or container".into(),
            programs => holders::listed(programs),
        };
        write!(f, "{} {state} {programs}", text::path(&self.path))
    }
}

/// For each locked inode, those of its lockers that can be seen.
type Locks = BTreeMap<u64, BTreeSet<ProcessId>>;

/// The claims in `dir`, by path. Those of everfs's own daemons are left out.
pub(crate) fn in_directory(dir: &Path) -> Result<Vec<Claim>> {
    let mounts = mount_table::mounts()?;
    let Some(top) = FileId::of(dir) else { return Ok(Vec::new()) };
    let mut locks = locks_by_descriptor(top.device);
    // On Btrfs and overlayfs, this is not the device that a file reports.
    if let Some(disk) = mount_table::innermost(&mounts, dir) {
        add_listed_locks(&mut locks, disk.device);
    }
    let daemons = holders::daemons(&mounts);
    let is_ours = |pid: &ProcessId| daemons.contains_key(pid) || pid.is_keeper();
    locks.retain(|_, lockers| lockers.is_empty() || !lockers.iter().all(is_ours));

    let mut claims = Vec::new();
    let mut look_at = |path: &Path, inode: u64| {
        if let Some(lockers) = locks.remove(&inode) {
            let programs = lockers.into_iter().map(ProcessId::program).collect();
            claims.push(Claim { kind: ClaimKind::Lock, path: path.into(), programs });
        }
    };
    look_at(dir, top.inode);
    for path in walk(dir, look_at) {
        let programs = owners_of_socket(&path);
        if is_bound(&path).unwrap_or(!programs.is_empty()) {
            claims.push(Claim { kind: ClaimKind::Socket, path, programs });
        }
    }
    claims.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(claims)
}

/// Visits every path below `top` with its inode, and returns those that are sockets. Only
/// directories are read, and one that cannot be is passed over.
fn walk(top: &Path, mut visit: impl FnMut(&Path, u64)) -> Vec<PathBuf> {
    let mut sockets = Vec::new();
    let mut pending = vec![top.to_path_buf()];
    while let Some(dir) = pending.pop() {
        let Ok(entries) = dir.read_dir() else { continue };
        for entry in entries.flatten() {
            let Ok(file_type) = entry.file_type() else { continue };
            let path = entry.path();
            visit(&path, entry.ino());
            if file_type.is_dir() {
                pending.push(path);
            } else if file_type.is_socket() {
                sockets.push(path);
            }
        }
    }
    sockets
}

/// Only this way shows who has a lock that belongs to an open file, and not to a process.
fn locks_by_descriptor(device: Device) -> Locks {
    let mut locks = Locks::new();
    for pid in ProcessId::others() {
        for link in pid.descriptors() {
            let Some(file) = FileId::of(&link).filter(|file| file.device == device) else { continue };
            if pid.locks_of(&link).iter().any(|line| parse_lock(line).is_some()) {
                locks.entry(file.inode).or_default().insert(pid);
            }
        }
    }
    locks
}

/// Only this way shows the locks of other users, and those that a mapping keeps.
fn add_listed_locks(locks: &mut Locks, device: Device) {
    let listed = std::fs::read_to_string("/proc/locks").unwrap_or_default();
    for lock in listed.lines().filter_map(parse_lock).filter(|lock| lock.file.device == device) {
        let lockers = locks.entry(lock.file.inode).or_default();
        if let Some(pid) = lock.taken_by
            && pid.file("comm").exists()
        {
            lockers.insert(pid);
        }
    }
}

struct ListedLock {
    file: FileId,
    taken_by: Option<ProcessId>,
}

/// A line is `N: KIND ADVISORY ACCESS PID MAJOR:MINOR:INODE START END`. Leases and waiters give `None`.
fn parse_lock(line: &str) -> Option<ListedLock> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let [_, "FLOCK" | "POSIX" | "OFDLCK", _, _, pid, file, ..] = fields[..] else { return None };
    let device = Device::parse(file.as_bytes(), 16)?;
    let inode = file.rsplit(':').next()?.parse().ok()?;
    Some(ListedLock { file: FileId { device, inode }, taken_by: pid.parse().ok().map(ProcessId) })
}

/// `None` if this user may not find out. The socket's owner notices nothing: a datagram socket
/// connects without a word, and one of another type is refused by the kernel.
fn is_bound(socket: &Path) -> Option<bool> {
    // A socket's address holds only 108 bytes.
    let file = rustix::fs::open(socket, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let Err(error) = UnixDatagram::unbound().ok()?.connect(paths::of_fd(&file)) else { return Some(true) };
    match Errno::from_io_error(&error)? {
        Errno::PROTOTYPE | Errno::PERM => Some(true),
        Errno::CONNREFUSED => Some(false),
        _ => None,
    }
}

fn owners_of_socket(socket: &Path) -> Vec<Program> {
    let wanted = FileId::of(socket);
    let owns = |pid: &ProcessId| {
        let open = pid.descriptors().filter_map(|link| link.read_link().ok());
        let open: BTreeSet<PathBuf> =
            open.filter(|target| target.as_os_str().as_bytes().starts_with(b"socket:")).collect();
        if open.is_empty() {
            return false;
        }
        let table = pid.read("net/unix");
        table.split(|&byte| byte == b'\n').filter_map(parse_socket).any(|bound| {
            bound.address.file_name() == socket.file_name()
                && open.contains(&bound.link_target)
                && FileId::of(&as_seen_by(*pid, &bound.address)) == wanted
        })
    };
    ProcessId::others().filter(owns).map(ProcessId::program).collect()
}

fn as_seen_by(pid: ProcessId, path: &Path) -> PathBuf {
    match path.strip_prefix("/") {
        Ok(below_root) => pid.file("root").join(below_root),
        Err(_) => pid.file("cwd").join(path),
    }
}

struct BoundSocket {
    /// What a descriptor's link in `/proc` reads.
    link_target: PathBuf,
    /// As it was given to `bind`.
    address: PathBuf,
}

/// A line is `SLOT USERS PROTOCOL FLAGS TYPE STATE INODE ADDRESS`, with the inode padded by spaces.
fn parse_socket(line: &[u8]) -> Option<BoundSocket> {
    let padded = line.splitn(7, |&byte| byte == b' ').nth(6)?;
    let mut fields = padded.trim_ascii_start().splitn(2, |&byte| byte == b' ');
    let link_target = format!("socket:[{}]", str::from_utf8(fields.next()?).ok()?).into();
    Some(BoundSocket { link_target, address: OsStr::from_bytes(fields.next()?).into() })
}
