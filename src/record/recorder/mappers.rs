//! Finds the processes that can have made a store to a mapping of a file.
//!
//! The kernel sends such a store without a process, but no later than when the mapping goes. So its
//! author still has the file mapped, or is unmapping it and waits for the daemon. In that case `/proc`
//! no longer lists the mapping, and the author is known by its descriptor.
//!
//! Reading another process's mappings or descriptors takes locks that it may hold while it waits. That
//! is why a thread of its own does so, and is waited for only so long.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, OFlags, StatxFlags};
use rustix::time::{ClockId, clock_gettime};

use crate::shell::NodeId;

const SEARCH_PATIENCE: Duration = Duration::from_secs(1);
/// How long a process that is unmapping may take to begin waiting.
const WAITING_PATIENCE: Duration = Duration::from_millis(50);
/// A large file is written back in thousands of requests. A look at every process is relied on for
/// this many times as long as it took, and meanwhile only suspects and new processes are looked at.
const TRUST_FACTOR: u32 = 10;
/// Stores that follow each other this closely are of one writeback, and so have the same suspects.
const BURST_GAP: Duration = Duration::from_millis(2);

/// The processes that were found to have nothing to do with a file.
struct Bystanders {
    node: NodeId,
    pids: BTreeSet<u32>,
    until: Instant,
}

struct SearchResult {
    suspects: Vec<u32>,
    bystanders: Bystanders,
}

#[derive(Default)]
pub(crate) struct Mappers {
    /// The last search, and when it was last used.
    last: Option<(SearchResult, Instant)>,
    /// A search that has not ended in time. No other starts before it has.
    overdue: Option<Receiver<SearchResult>>,
}

impl Mappers {
    /// The processes of which one has stored to `node`, or none if that cannot be told.
    pub(crate) fn suspects(&mut self, node: NodeId, last_writer: Option<u32>) -> Vec<u32> {
        if self.overdue.as_ref().is_some_and(|search| matches!(search.try_recv(), Err(TryRecvError::Empty))) {
            return Vec::new();
        }
        self.overdue = None;
        let last = self.last.take();
        let last = last.filter(|(last, _)| last.bystanders.node == node && Instant::now() < last.bystanders.until);
        let known = match last {
            Some((last, used)) if used.elapsed() < BURST_GAP => return self.remember(last),
            other => other.map(|(last, _)| last.bystanders),
        };
        let (sender, receiver) = mpsc::channel();
        let work = move || {
            let _ = sender.send(search(node, last_writer, known));
        };
        if crate::spawn("mappers", work).is_err() {
            return Vec::new();
        }
        let Ok(result) = receiver.recv_timeout(SEARCH_PATIENCE) else {
            self.overdue = Some(receiver);
            return Vec::new();
        };
        self.remember(result)
    }

    fn remember(&mut self, result: SearchResult) -> Vec<u32> {
        let suspects = result.suspects.clone();
        self.last = Some((result, Instant::now()));
        suspects
    }
}

fn search(node: NodeId, last_writer: Option<u32>, known: Option<Bystanders>) -> SearchResult {
    let file = MountedFile::new(node);
    let is_first_look = known.is_none();
    let mut bystanders = known.unwrap_or_else(|| Bystanders { node, pids: BTreeSet::new(), until: Instant::now() });
    let mut mapping = Vec::new();
    let mut holding = Vec::new();
    for pid in numbers_in("/proc") {
        if pid == std::process::id() || bystanders.pids.contains(&pid) {
            continue;
        }
        if file.is_mapped_by(pid) {
            mapping.push(pid);
        } else if file.is_held_by(pid) {
            holding.push(pid);
        } else {
            bystanders.pids.insert(pid);
        }
    }
    if is_first_look {
        let cost = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        bystanders.until = Instant::now() + cost * TRUST_FACTOR;
    }
    // A linker may close its output once that is mapped. It has then just given the file its size.
    if let Some(pid) = last_writer
        && bystanders.pids.contains(&pid)
    {
        holding.push(pid);
    }
    let mut suspects = mapping;
    let deadline = Instant::now() + WAITING_PATIENCE;
    for pid in holding {
        // With other suspects there, it is safe to count one that is only about to wait.
        let is_suspect =
            if suspects.is_empty() { comes_to_wait(pid, deadline) } else { activity(pid) != Activity::Idle };
        if is_suspect {
            suspects.push(pid);
        }
    }
    SearchResult { suspects, bystanders }
}

/// A file as other processes see it: through an everfs mount.
struct MountedFile {
    inode: u64,
    mounts: Vec<EverfsMount>,
}

struct EverfsMount {
    id: u64,
    device: u64,
}

impl EverfsMount {
    /// From a line of `mountinfo`.
    fn parse(line: &str) -> Option<Self> {
        let (mount, filesystem) = line.split_once(" - ")?;
        if !filesystem.starts_with("fuse.everfs ") {
            return None;
        }
        let mut fields = mount.split(' ');
        let id = fields.next()?.parse().ok()?;
        Some(Self { id, device: parse_device(fields.nth(1)?, 10)? })
    }
}

impl MountedFile {
    fn new(node: NodeId) -> Self {
        Self {
            inode: node.0,
            mounts: read_text("/proc/self/mountinfo").lines().filter_map(EverfsMount::parse).collect(),
        }
    }

    fn is(&self, device: u64, inode: u64) -> bool {
        inode == self.inode && self.mounts.iter().any(|mount| mount.device == device)
    }

    /// Only a mapping that is shared and writable counts.
    fn is_mapped_by(&self, pid: u32) -> bool {
        read_text(format!("/proc/{pid}/maps")).lines().any(|line| self.is_mapped_in(line) == Some(true))
    }

    fn is_mapped_in(&self, line: &str) -> Option<bool> {
        let mut fields = line.split(' ');
        if !matches!(fields.nth(1)?.as_bytes(), [_, b'w', _, b's']) {
            return Some(false);
        }
        let device = parse_device(fields.nth(1)?, 16)?;
        Some(self.is(device, fields.next()?.parse().ok()?))
    }

    /// Whether it is open for both reading and writing, as it must be for such a mapping.
    fn is_held_by(&self, pid: u32) -> bool {
        let descriptors = numbers_in(format!("/proc/{pid}/fd"));
        if descriptors.is_empty() {
            // Once a process is exiting, only root may list `fd`.
            return numbers_in(format!("/proc/{pid}/fdinfo")).into_iter().any(|fd| self.is_described(pid, fd));
        }
        descriptors.into_iter().any(|fd| self.is_behind(&format!("/proc/{pid}/fd/{fd}")))
    }

    fn is_behind(&self, link: &str) -> bool {
        const READ_AND_WRITE: u32 = 0o600;
        if !fs::symlink_metadata(link).is_ok_and(|link| link.mode() & READ_AND_WRITE == READ_AND_WRITE) {
            return false;
        }
        // Without this flag the kernel might ask the daemon.
        let Ok(stat) = rustix::fs::statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO) else { return false };
        self.is(rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino)
    }

    fn is_described(&self, pid: u32, fd: u32) -> bool {
        let text = read_text(format!("/proc/{pid}/fdinfo/{fd}"));
        let number = |name, radix| u64::from_str_radix(field(&text, name)?, radix).ok();
        number("ino:", 10) == Some(self.inode)
            && number("flags:", 8).is_some_and(|flags| flags & u64::from(OFlags::RDWR.bits()) != 0)
            && self.mounts.iter().any(|mount| number("mnt_id:", 10) == Some(mount.id))
    }
}

/// Of a process, it is that of the thread that comes last here.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Idle,
    Running,
    /// In the sleep that no signal ends, which is how writeback is waited for.
    Waiting,
}

fn activity(pid: u32) -> Activity {
    let of_thread = |thread| {
        let status = read_text(format!("/proc/{pid}/task/{thread}/status"));
        match field(&status, "State:").and_then(|state| state.chars().next()) {
            Some('D') => Activity::Waiting,
            Some('R') => Activity::Running,
            _ => Activity::Idle,
        }
    };
    numbers_in(format!("/proc/{pid}/task")).into_iter().map(of_thread).max().unwrap_or(Activity::Idle)
}

fn comes_to_wait(pid: u32, deadline: Instant) -> bool {
    loop {
        match activity(pid) {
            Activity::Waiting => return true,
            Activity::Running if Instant::now() < deadline => std::thread::sleep(Duration::from_micros(200)),
            _ => return false,
        }
    }
}

fn parse_device(text: &str, radix: u32) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(rustix::fs::makedev(u32::from_str_radix(major, radix).ok()?, u32::from_str_radix(minor, radix).ok()?))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

/// Empty if the process has gone, or is another user's.
fn read_text(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn numbers_in(dir: impl AsRef<Path>) -> Vec<u32> {
    let Ok(entries) = fs::read_dir(dir) else { return Vec::new() };
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect()
}
