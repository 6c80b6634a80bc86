//! The worker's own side: a process that does jobs until its parent hangs up.
//!
//! The library maps its database, so a full disk can raise SIGBUS, and damage can make it abort or
//! loop. In a process of its own, none of that touches the mount.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, Signal};
use serde::{Deserialize, Serialize};

use super::job::{JobReport, JobRunner};
use crate::disk::{Disk, Faults};
use crate::os::sys;
use crate::{Error, ErrorKind, Result};

/// The hidden command that runs [`serve`].
pub(crate) const WORKER_COMMAND: &str = "pijul-worker";
/// Its name in the process list.
const NAME: &str = "everfs-pijul";
/// Of private memory. The mapped database does not count.
const MAX_MEMORY: u64 = 2 << 30;
const PULSE_EVERY: Duration = Duration::from_secs(1);

/// One line of JSON from the worker. Any other line is for the log.
#[derive(Serialize, Deserialize)]
pub(super) enum WorkerMessage {
    /// The job has come further.
    Pulse,
    Finished(Result<JobReport>),
}

/// Tells the parent that the disk is being changed, which an endless loop would not do.
struct Pulse {
    parent: UnixStream,
    last: Mutex<Instant>,
}

impl Faults for Pulse {
    fn before_change(&self) -> io::Result<()> {
        let mut last = self.last.lock();
        if last.elapsed() < PULSE_EVERY {
            return Ok(());
        }
        *last = Instant::now();
        send(&self.parent, &WorkerMessage::Pulse)
    }
}

/// Takes jobs from the socket that is standard input.
pub(crate) fn serve(parent_pid: i32) -> Result<()> {
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    if rustix::process::getppid().is_none_or(|parent| parent.as_raw_pid() != parent_pid) {
        return Err(Error::of(ErrorKind::Invalid, "only everfs itself starts this"));
    }
    sys::close_unclaimed_descriptors();
    limit_self();
    let parent = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let pulse = Pulse { parent: parent.try_clone()?, last: Mutex::new(Instant::now()) };
    let mut runner = JobRunner::new(Disk::with_faults(Arc::new(pulse)));
    for line in BufReader::new(&parent).lines() {
        let outcome = runner.run(&serde_json::from_str(&line?)?);
        send(&parent, &WorkerMessage::Finished(outcome))?;
    }
    Ok(())
}

/// Where a limit cannot be set, the work is still worth doing.
fn limit_self() {
    let _ = std::fs::write("/proc/self/comm", NAME);
    // When memory runs out, this goes before anyone's programs.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    for (resource, most) in [(Resource::Data, MAX_MEMORY), (Resource::Core, 0)] {
        let limit = rustix::process::getrlimit(resource);
        let current = Some(limit.current.unwrap_or(most).min(most));
        let _ = rustix::process::setrlimit(resource, Rlimit { current, ..limit });
    }
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}
