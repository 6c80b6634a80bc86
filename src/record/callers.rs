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

struct Seen {
    process: Arc<Process>,
    /// Reading it again shows an `exec`, and fails once the process is gone.
    comm: File,
    at: Instant,
}

pub struct Callers {
    threads: LruCache<u32, Seen>,
    /// Each run that is going on, by its leader's pid.
    pub runs: BTreeMap<u32, RunId>,
}

struct Status {
    name: String,
    pid: u32,
    parent: u32,
}

fn status(thread: u32) -> Option<Status> {
    let mut text = [0; 512];
    let length = File::open(format!("/proc/{thread}/status")).ok()?.read_at(&mut text, 0).ok()?;
    let text = String::from_utf8_lossy(&text[..length]);
    let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    Some(Status {
        name: field("Name:")?.into(),
        pid: field("Tgid:")?.parse().ok()?,
        parent: field("PPid:")?.parse().ok()?,
    })
}

fn name(comm: &File) -> Option<String> {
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
        // A thread's id can pass to another process while its own lives on, though not this fast.
        if let Some(seen) = self.threads.get(&thread).filter(|seen| seen.at.elapsed() < Duration::from_secs(1))
            && name(&seen.comm).is_some_and(|name| name == seen.process.name)
        {
            return seen.process.clone();
        }
        let seen = status(thread).and_then(|status| {
            let comm = File::open(format!("/proc/{}/comm", status.pid)).ok()?;
            let process = Process { pid: status.pid, name: name(&comm)?, run: self.run_of(status.pid) };
            Some(Seen { process: Arc::new(process), comm, at: Instant::now() })
        });
        let Some(seen) = seen else { return Arc::new(Process { pid: thread, name: "(unknown)".into(), run: None }) };
        let process = seen.process.clone();
        self.threads.put(thread, seen);
        process
    }

    /// A leader adopts its orphaned descendants, so parents always lead back to it.
    fn run_of(&self, pid: u32) -> Option<RunId> {
        // An ancestor that exits just now takes the trail with it, so try more than once.
        for _ in 0..3 {
            let mut next = pid;
            while let Some(at) = (!self.runs.is_empty()).then(|| status(next)).flatten() {
                match self.runs.get(&at.pid) {
                    Some(&run) if at.name == RUN_LEADER => return Some(run),
                    _ if at.parent == 0 => return None,
                    _ => next = at.parent,
                }
            }
        }
        None
    }
}
