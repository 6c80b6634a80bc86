//! The locks, listening sockets and open pipes in a directory, which a mount over it would split in two.
//!
//! The kernel ties each to an inode, and a mount has inodes of its own. So a lock that is held
//! beneath is granted again in the mount, a socket there refuses connections, and a pipe there is
//! another pipe.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fmt;
use std::fs::FileType;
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

const SQLITE_HEADER: &[u8; 16] = b"SQLite format 3\0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClaimKind {
    Lock,
    /// An SQLite database that is open for writing. Outside WAL mode it is locked only during a transaction.
    Database,
    Socket,
    /// A socket that is not at its address any more, so that its programs are a guess.
    MovedSocket,
    Pipe,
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
            ClaimKind::MovedSocket if self.programs.is_empty() => "is a socket of",
            ClaimKind::MovedSocket => "is a socket, probably of",
            ClaimKind::Database => "is an SQLite database, open for writing in",
            ClaimKind::Pipe => "is a named pipe, open in",
        };
        let programs = match &self.programs[..] {
            [] => "a program that cannot be identified, perhaps another user's".into(),
            programs => holders::listed(programs),
        };
        write!(f, "{} {state} {programs}", text::path(&self.path))
    }
}

/// For each inode, those of its users that can be seen.
type Users = BTreeMap<u64, BTreeSet<ProcessId>>;

/// How the files of one filesystem are being used.
#[derive(Default)]
struct Uses {
    lockers: Users,
    writers: Users,
    /// For reading or writing.
    openers: Users,
}

impl Uses {
    /// Only this way shows who has a lock that belongs to an open file, and not to a process.
    fn by_descriptor(device: Device) -> Self {
        let mut uses = Self::default();
        for pid in ProcessId::others() {
            for link in pid.descriptors() {
                let Some(file) = FileId::of(&link).filter(|file| file.device == device) else { continue };
                let Some(flags) = pid.flags_of(&link).filter(|flags| !flags.contains(OFlags::PATH)) else { continue };
                uses.openers.entry(file.inode).or_default().insert(pid);
                if flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
                    uses.writers.entry(file.inode).or_default().insert(pid);
                }
                if pid.locks_of(&link).iter().any(|line| parse_lock(line).is_some()) {
                    uses.lockers.entry(file.inode).or_default().insert(pid);
                }
            }
        }
        uses
    }

    /// A file with several names is claimed under the first only.
    fn take_claim(&mut self, path: &Path, inode: u64, file_type: FileType) -> Option<Claim> {
        let writers = self.writers.remove(&inode);
        let openers = self.openers.remove(&inode);
        let claim = |kind, users: BTreeSet<ProcessId>| Claim {
            kind,
            path: path.into(),
            programs: users.into_iter().map(ProcessId::program).collect(),
        };
        if let Some(lockers) = self.lockers.remove(&inode) {
            return Some(claim(ClaimKind::Lock, lockers));
        }
        if file_type.is_fifo() {
            return Some(claim(ClaimKind::Pipe, openers?));
        }
        let writers = writers?;
        (file_type.is_file() && is_database(path)).then(|| claim(ClaimKind::Database, writers))
    }
}

/// The claims in `dir`, by path. Those of everfs's own daemons are left out.
pub(crate) fn in_directory(dir: &Path) -> Result<Vec<Claim>> {
    let mounts = mount_table::mounts()?;
    let Some(top) = FileId::of(dir) else { return Ok(Vec::new()) };
    let Ok(metadata) = dir.metadata() else { return Ok(Vec::new()) };
    let mut uses = Uses::by_descriptor(top.device);
    // On Btrfs and overlayfs, this is not the device that a file reports.
    if let Some(disk) = mount_table::innermost(&mounts, dir) {
        add_listed_locks(&mut uses.lockers, disk.device);
    }
    let daemons = holders::daemons(&mounts);
    let is_ours = |pid: &ProcessId| daemons.contains_key(pid) || pid.is_keeper();
    for users in [&mut uses.lockers, &mut uses.writers] {
        users.retain(|_, pids| pids.is_empty() || !pids.iter().all(is_ours));
    }

    let mut claims = Vec::new();
    let mut look_at = |path: &Path, inode: u64, file_type: FileType| {
        let claim =
            if file_type.is_socket() { claim_on_socket(path.into()) } else { uses.take_claim(path, inode, file_type) };
        if let Some(claim) = claim {
            claims.push(claim);
        }
    };
    look_at(dir, top.inode, metadata.file_type());
    walk(dir, look_at);
    claims.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(claims)
}

/// Programs that wait to open some named pipe, and the pipes in a directory. A program has no
/// descriptor until the other end is opened, so nothing shows which pipe it waits for.
#[derive(Clone, Debug)]
pub(crate) struct AwaitedPipes {
    pub programs: Vec<Program>,
    pub pipes: Vec<PathBuf>,
}

/// `None` unless there are both.
pub(crate) fn awaited_pipes(dir: &Path) -> Option<AwaitedPipes> {
    let programs: Vec<Program> =
        ProcessId::others().filter(|pid| pid.awaits_a_pipe()).map(ProcessId::program).collect();
    if programs.is_empty() {
        return None;
    }
    let mut pipes = Vec::new();
    walk(dir, |path, _, file_type| {
        if file_type.is_fifo() {
            pipes.push(path.to_path_buf());
        }
    });
    pipes.sort();
    (!pipes.is_empty()).then_some(AwaitedPipes { programs, pipes })
}

/// Visits every path below `top` with its inode and type. Only directories are read, and one that
/// cannot be is passed over.
fn walk(top: &Path, mut visit: impl FnMut(&Path, u64, FileType)) {
    let mut pending = vec![top.to_path_buf()];
    while let Some(dir) = pending.pop() {
        let Ok(entries) = dir.read_dir() else { continue };
        for entry in entries.flatten() {
            let Ok(file_type) = entry.file_type() else { continue };
            let path = entry.path();
            visit(&path, entry.ino(), file_type);
            if file_type.is_dir() {
                pending.push(path);
            }
        }
    }
}

fn is_database(path: &Path) -> bool {
    // A lease on the file must not hold this up.
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let Ok(file) = rustix::fs::open(path, flags, Mode::empty()) else { return false };
    let mut header = [0; SQLITE_HEADER.len()];
    rustix::io::read(file, &mut header) == Ok(header.len()) && header == *SQLITE_HEADER
}

/// Only this way shows the locks of other users, and those that a mapping keeps.
fn add_listed_locks(locks: &mut Users, device: Device) {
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

fn claim_on_socket(path: PathBuf) -> Option<Claim> {
    let wanted = FileId::of(&path);
    let has_its_name = |address: &Path| address.file_name() == path.file_name();
    let programs =
        socket_owners(|pid, address| has_its_name(address) && FileId::of(&as_seen_by(pid, address)) == wanted);
    if !is_bound(&path).unwrap_or(!programs.is_empty()) {
        return None;
    }
    if !programs.is_empty() {
        return Some(Claim { kind: ClaimKind::Socket, path, programs });
    }
    // The kernel lists the address that was given to `bind`. That leads nowhere once the socket
    // has been renamed, or its program has left the directory that the address starts from.
    let directory = path.parent().and_then(FileId::of);
    let programs = socket_owners(|pid, address| {
        let listed = as_seen_by(pid, address);
        (has_its_name(address) || listed.parent().and_then(FileId::of) == directory) && FileId::of(&listed).is_none()
    });
    Some(Claim { kind: ClaimKind::MovedSocket, path, programs })
}

/// The programs that have a socket whose address `is_wanted`.
fn socket_owners(is_wanted: impl Fn(ProcessId, &Path) -> bool) -> Vec<Program> {
    let owns = |pid: &ProcessId| {
        let open = pid.descriptors().filter_map(|link| link.read_link().ok());
        let open: BTreeSet<PathBuf> =
            open.filter(|target| target.as_os_str().as_bytes().starts_with(b"socket:")).collect();
        if open.is_empty() {
            return false;
        }
        let table = pid.read("net/unix");
        let mut sockets = table.split(|&byte| byte == b'\n').filter_map(parse_socket);
        sockets.any(|bound| open.contains(&bound.link_target) && is_wanted(*pid, &bound.address))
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
