//! Names the process behind a request, and finds the run that it belongs to.
//!
//! Only `status` and `comm` are read from `/proc`. Other files there take locks that the caller
//! may hold while it waits for the daemon.

use std::collections::BTreeMap;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;

use crate::opcode::{Process, RunId};

/// The name of the process that all of a run's processes descend from.
pub const RUN_LEADER: &str = "everfs-run";
/// A thread's id can pass to another process while its own lives on, though not this fast.
const TRUST_FOR: Duration = Duration::from_secs(1);

struct Identified {
    process: Arc<Process>,
    /// Reading it again shows an `exec`, and fails once the process is gone.
    comm: File,
    at: Instant,
}

impl Identified {
    fn is_current(&self) -> bool {
        self.at.elapsed() < TRUST_FOR && read_name(&self.comm).is_some_and(|name| name == self.process.name)
    }
}

pub struct Callers {
    threads: LruCache<u32, Identified>,
    /// Each run that is going on, by its leader's pid.
    pub runs: BTreeMap<u32, RunId>,
}

struct ProcStatus {
    name: String,
    pid: u32,
    parent: u32,
}

fn read_status(thread: u32) -> Option<ProcStatus> {
    let mut text = [0; 512];
    let length = File::open(format!("/proc/{thread}/status")).ok()?.read_at(&mut text, 0).ok()?;
    let text = String::from_utf8_lossy(&text[..length]);
    let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    Some(ProcStatus {
        name: field("Name:")?.into(),
        pid: field("Tgid:")?.parse().ok()?,
        parent: field("PPid:")?.parse().ok()?,
    })
}

fn read_name(comm: &File) -> Option<String> {
    let mut name = [0; 64];
    let length = comm.read_at(&mut name, 0).ok()?;
    Some(String::from_utf8_lossy(&name[..length.saturating_sub(1)]).into())
}

impl Callers {
    pub fn new(runs: BTreeMap<u32, RunId>) -> Self {
        Self { threads: LruCache::new(const { NonZeroUsize::new(32).unwrap() }), runs }
    }

    /// For a process whose run has just changed, or is about to.
    pub fn identify_anew(&mut self, pid: u32) -> Arc<Process> {
        let process = self.identify(pid);
        self.threads.clear();
        process
    }

    pub fn identify(&mut self, thread: u32) -> Arc<Process> {
        if let Some(cached) = self.threads.get(&thread)
            && cached.is_current()
        {
            return cached.process.clone();
        }
        let Some(identified) = self.look_up(thread) else {
            return Arc::new(Process { pid: thread, name: "(unknown)".into(), run: None });
        };
        let process = identified.process.clone();
        self.threads.put(thread, identified);
        process
    }

    /// As [`Self::identify`], for an edit. Stores to a mapping arrive from thread 0, and are put down
    /// to the file's last writer.
    pub fn identify_writer(&mut self, thread: u32, last_writer: Option<&Arc<Process>>) -> Arc<Process> {
        if thread == 0
        && let Some(writer) = last_writer
        // A run that has ended makes no more changes.
        && writer.run.is_none_or(|run| self.is_going_on(run))
        {
            return writer.clone();
        }
        self.identify(thread)
    }

    fn is_going_on(&self, run: RunId) -> bool {
        self.runs.values().any(|&live| live == run)
    }

    fn look_up(&self, thread: u32) -> Option<Identified> {
        let pid = read_status(thread)?.pid;
        let comm = File::open(format!("/proc/{pid}/comm")).ok()?;
        let process = Process { pid, name: read_name(&comm)?, run: self.run_of(pid) };
        Some(Identified { process: Arc::new(process), comm, at: Instant::now() })
    }

    /// A leader adopts its orphaned descendants, so parents always lead back to it.
    fn run_of(&self, pid: u32) -> Option<RunId> {
        if self.runs.is_empty() {
            return None;
        }
        // An ancestor that exits just now takes the trail with it, so try more than once.
        for _ in 0..3 {
            let mut next = pid;
            while let Some(ancestor) = read_status(next) {
                if ancestor.name == RUN_LEADER
                    && let Some(&run) = self.runs.get(&ancestor.pid)
                {
                    return Some(run);
                }
                if ancestor.parent == 0 {
                    return None;
                }
                next = ancestor.parent;
            }
        }
        None
    }
}
