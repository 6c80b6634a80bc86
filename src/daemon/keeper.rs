//! The keeper: a small process that takes a daemon's place when that dies.
//!
//! It shares the daemon's table of descriptors, so the FUSE device and unlinked files stay open
//! without a word between the two, and callers only wait. It sleeps until the daemon dies. It then
//! runs the same binary again, which finds the rest in the mirror and starts a keeper of its own.

use std::fs::DirEntry;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::state::{KEEPER_VARIABLE, MIRROR_VARIABLE, exec};
use crate::os::mirror::{Mirror, Word};
use crate::os::processes::KEEPER_NAME;
use crate::os::sys;
use crate::{Context, Result};

/// It wakes the keeper. Should one be left over for the next daemon, that ignores it.
const DEATH_SIGNAL: Signal = Signal::SIGURG;
/// After this many failures in a row, the mount is left dead for the next `everfs mount` to clear.
const MAX_FAILURES: u64 = 5;
/// A daemon that lives this long has not failed, however it ends.
const LONG_LIFE: Duration = Duration::from_secs(60);
/// These threads can be stuck in the kernel until the next daemon answers a request. They change nothing.
const WAITING_THREADS: [&str; 2] = ["notifier", "nudge"];
/// Fields of `/proc/PID/stat`, numbered as in proc(5).
const FLAGS_FIELD: usize = 9;
const THREADS_FIELD: usize = 20;
const WAIT_STATUS_FIELD: usize = 52;
/// `PF_EXITING`, among the flags.
const EXITING: u64 = 4;

/// The daemon's hold on its keeper. Dropping it ends the keeper.
pub(crate) struct Keeper {
    pub(super) mirror: Mirror,
    pid: Mutex<Option<Pid>>,
    /// In an upgrade, the old binary's keeper. It brings that back, should this one fail to take over.
    predecessor: Option<Pid>,
}

impl Keeper {
    /// Call it before any thread exists, and while this process is small: the keeper holds a copy
    /// of its memory. The keeper does nothing unless the mirror has been declared usable.
    pub(crate) fn start(mirror: Mirror) -> Result<Self> {
        let daemon = Pid::this();
        mirror.set(Word::Serving, 0);
        let pid = sys::fork_sharing_descriptors(|| keep(daemon, &mirror)).context(|| "cannot start the keeper")?;
        let predecessor = std::env::var(KEEPER_VARIABLE).ok().and_then(|number| number.parse().ok());
        // Only a child of this process can be meant.
        let predecessor = predecessor.filter(|&pid| pid > 0).map(Pid::from_raw).filter(|&pid| is_running_child(pid));
        Ok(Self { mirror, pid: Mutex::new(Some(pid)), predecessor })
    }

    /// The mirror is complete, and no request has been served yet.
    pub(super) fn take_charge(&self) {
        // There must never be two keepers that would each start a daemon.
        if let Some(predecessor) = self.predecessor {
            let _ = kill(predecessor, Signal::SIGKILL);
        }
        self.mirror.declare_usable();
        if let Some(predecessor) = self.predecessor {
            let _ = waitpid(predecessor, None);
        }
    }

    /// `None` if it has been killed, or could not carry on from the mirror.
    pub(super) fn pid(&self) -> Option<u32> {
        let mut pid = self.pid.lock();
        if !is_running_child((*pid)?) {
            *pid = None;
        }
        if !self.mirror.is_usable() {
            return None;
        }
        pid.map(|pid| pid.as_raw() as u32)
    }

    /// Returns once the keeper has gone, and with it its hold on every descriptor.
    pub(super) fn dismiss(&self) {
        if let Some(pid) = self.pid.lock().take() {
            let _ = kill(pid, Signal::SIGKILL);
            let _ = waitpid(pid, None);
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.dismiss();
    }
}

fn is_running_child(pid: Pid) -> bool {
    waitpid(pid, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive)
}

/// The keeper's whole life.
fn keep(daemon: Pid, mirror: &Mirror) {
    let started = Instant::now();
    // What is meant for the daemon, its terminal or its process group is not for the keeper.
    let signals = SigSet::from_iter([DEATH_SIGNAL, Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGUSR2]);
    let _ = signals.thread_block();
    let _ = rustix::process::setsid();
    let _ = std::env::set_current_dir("/");
    let _ = std::fs::write("/proc/self/comm", KEEPER_NAME);
    let _ = nix::sys::prctl::set_pdeathsig(DEATH_SIGNAL);

    let status = loop {
        match fate(daemon) {
            DaemonFate::Alive => _ = signals.wait(),
            DaemonFate::Ended(status) => break status,
        }
    };
    if !mirror.is_usable() || !is_worth_restarting(mirror, started.elapsed(), status) {
        return;
    }
    while can_still_act(daemon) {
        std::thread::sleep(Duration::from_micros(200));
    }
    let _ = nix::sys::prctl::set_pdeathsig(None);
    mirror.set(Word::Restarts, mirror.get(Word::Restarts) + 1);
    let Ok(kept) = mirror.descriptors() else { return };
    // The others must be closed here: the table may live on in a stuck thread, and with it SQLite's locks.
    sys::exec_keeping_only(&kept, || {
        let variable = (MIRROR_VARIABLE, mirror.descriptor().0.to_string().into());
        let Err(error) = exec(Path::new("/proc/self/exe"), vec![variable]);
        tracing::error!("the daemon has died, and cannot be started again: {error}");
    });
}

enum DaemonFate {
    Alive,
    /// With its wait status, unless it has been reaped already.
    Ended(Option<i32>),
}

fn stat_field(process: Pid, number: usize) -> Option<u64> {
    let stat = std::fs::read(format!("/proc/{process}/stat")).ok()?;
    // The second field is a name, which can hold anything.
    String::from_utf8_lossy(&stat).rsplit(')').next()?.split_whitespace().nth(number - 3)?.parse().ok()
}

fn fate(daemon: Pid) -> DaemonFate {
    let is_exiting = stat_field(daemon, FLAGS_FIELD).is_some_and(|flags| flags & EXITING != 0);
    if is_exiting || Pid::parent() != daemon {
        return DaemonFate::Ended(stat_field(daemon, WAIT_STATUS_FIELD).map(|status| status as i32));
    }
    DaemonFate::Alive
}

/// Whether a thread of the dying daemon may still finish a system call that changes something.
fn can_still_act(daemon: Pid) -> bool {
    if Pid::parent() != daemon {
        return false;
    }
    // A listing skips threads while others exit, so it only counts those that do no harm.
    let threads = std::fs::read_dir(format!("/proc/{daemon}/task")).into_iter().flatten().flatten();
    let is_waiting = |thread: &DirEntry| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| WAITING_THREADS.contains(&name.trim_end()))
    };
    let all = stat_field(daemon, THREADS_FIELD).unwrap_or(0);
    all > 1 + threads.filter(is_waiting).count() as u64
}

/// Being killed is no fault of a daemon that was serving. Crashing again and again is.
fn is_worth_restarting(mirror: &Mirror, life: Duration, status: Option<i32>) -> bool {
    let was_serving = mirror.get(Word::Serving) != 0;
    let earlier = mirror.get(Word::Failures);
    let failures = match status {
        _ if !was_serving => earlier + 1,
        _ if life >= LONG_LIFE => 0,
        Some(status) if status == Signal::SIGKILL as i32 => 0,
        Some(_) => earlier + 1,
        None => earlier,
    };
    mirror.set(Word::Failures, failures);
    if failures >= MAX_FAILURES {
        tracing::error!("the daemon has failed {failures} times in a row, and is not started again");
    }
    failures < MAX_FAILURES
}
