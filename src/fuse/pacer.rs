//! Decides which workers read the FUSE device, and stops them all between requests.
//!
//! Waking a thread on an idle core costs several times what serving a request does. So one
//! worker listens, and keeps polling for a moment after each reply. The others stay parked until
//! a request is slow or a queue builds up. When the mount is idle, every thread sleeps.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec};

/// How long the listener polls for the next request before it sleeps.
const POLL: Duration = Duration::from_micros(100);
/// A request that takes longer than this gets another worker started beside it.
const STUCK: Duration = Duration::from_millis(2);

/// Ends the parking when its worker exits, which one does only once the mount is gone. A thread that
/// polled the device for that would be woken by every request.
struct Farewell(Arc<Pacer>);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.roster.lock().closed = true;
        self.0.release();
    }
}

thread_local! {
    static FAREWELL: OnceCell<Farewell> = const { OnceCell::new() };
}

/// How long a request is expected to take.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    Quick,
    /// It is known to wait for the disk.
    Slow,
}

/// What the workers are doing.
#[derive(Default)]
struct Roster {
    /// Workers that are reading the device, or about to.
    listening: usize,
    /// Those of them that have not served a request yet, and so have no [`Farewell`].
    fresh: usize,
    parked: usize,
    /// How many parked workers have been asked to listen.
    summoned: usize,
    /// Whether a parked worker is looking out for a stuck request.
    watched: bool,
    /// Whether every worker is to park, and stay parked until [`Pacer::release`].
    draining: bool,
    /// Whether the mount is gone.
    closed: bool,
    /// How many requests have begun.
    started: u64,
    last_reply: Option<Instant>,
    requests: BTreeMap<&'static str, u64>,
}

impl Roster {
    /// Whether a worker is reading the device, or has been asked to.
    fn has_listener(&self) -> bool {
        self.listening + self.summoned > 0
    }
}

pub(crate) struct Pacer {
    device: Arc<OwnedFd>,
    workers: usize,
    cores: usize,
    roster: Mutex<Roster>,
    wake: Condvar,
    all_parked: Condvar,
}

impl Pacer {
    pub(crate) fn new(device: Arc<OwnedFd>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = cores.clamp(4, 12);
        let roster = Mutex::new(Roster { listening: workers, fresh: workers, ..Roster::default() });
        Self { device, workers, cores, roster, wake: Condvar::new(), all_parked: Condvar::new() }
    }

    pub(crate) fn workers(&self) -> usize {
        self.workers
    }

    /// How many requests of each kind this process has served.
    pub(crate) fn requests(&self) -> BTreeMap<&'static str, u64> {
        self.roster.lock().requests.clone()
    }

    /// Runs a handler, and returns when this worker should read the device again.
    pub(crate) fn serve(self: &Arc<Self>, name: &'static str, handler: impl FnOnce()) {
        self.run(name, Pace::Quick, handler);
    }

    /// As [`Self::serve`], for a handler that is known to wait for the disk.
    pub(crate) fn serve_slow(self: &Arc<Self>, name: &'static str, handler: impl FnOnce()) {
        self.run(name, Pace::Slow, handler);
    }

    fn run(self: &Arc<Self>, name: &'static str, pace: Pace, handler: impl FnOnce()) {
        self.begin(name, pace);
        // A reply that is dropped answers with EIO, so a bug costs one request, not the mount.
        if catch_unwind(AssertUnwindSafe(handler)).is_err() {
            tracing::error!("a {name} request panicked");
        }
        self.end();
    }

    fn begin(self: &Arc<Self>, name: &'static str, pace: Pace) {
        let mut roster = self.roster.lock();
        FAREWELL.with(|farewell| {
            farewell.get_or_init(|| {
                roster.fresh -= 1;
                Farewell(self.clone())
            });
        });
        roster.listening -= 1;
        roster.started += 1;
        *roster.requests.entry(name).or_default() += 1;
        if !roster.has_listener() && roster.parked > 0 {
            self.cover_device(&mut roster, pace);
        }
    }

    /// The last listener has taken a request. A parked worker takes its place if that pays, and
    /// otherwise looks out for the request getting stuck.
    fn cover_device(&self, roster: &mut Roster, pace: Pace) {
        let awake = self.workers - roster.parked;
        let has_spare_core = awake + 1 < self.cores;
        if pace == Pace::Slow || (has_spare_core && self.has_request()) {
            roster.summoned += 1;
            self.wake.notify_one();
        } else if !roster.watched {
            self.wake.notify_one();
        }
    }

    fn end(&self) {
        let mut roster = self.roster.lock();
        // A fresh listener does not count: it would exit without waking those that are parked.
        let another_listens = roster.listening > roster.fresh;
        if !roster.closed && (roster.draining || another_listens) {
            self.park(&mut roster);
        }
        roster.listening += 1;
        roster.last_reply = Some(Instant::now());
        drop(roster);
        self.linger();
    }

    /// Polls for the next request, for as long as the last reply is recent.
    pub(crate) fn linger(&self) {
        let Some(last_reply) = self.roster.lock().last_reply else { return };
        if self.cores == 1 {
            // Polling would only keep the next request from being made.
            return;
        }
        while last_reply.elapsed() < POLL && !self.has_request() {
            std::thread::yield_now();
        }
    }

    /// Returns once this worker is summoned.
    fn park(&self, roster: &mut MutexGuard<'_, Roster>) {
        roster.parked += 1;
        self.all_parked.notify_all();
        let mut mount_is_busy = true;
        while roster.draining || roster.summoned == 0 {
            if mount_is_busy && !roster.draining && !roster.watched {
                mount_is_busy = self.watch(roster);
            } else {
                self.wake.wait(roster);
                mount_is_busy = true;
            }
        }
        roster.summoned -= 1;
        roster.parked -= 1;
    }

    /// Waits a moment, and summons a worker if the device was left unread for all of it. Returns
    /// whether any request began meanwhile.
    fn watch(&self, roster: &mut MutexGuard<'_, Roster>) -> bool {
        let started_before = roster.started;
        roster.watched = true;
        self.wake.wait_for(roster, STUCK);
        roster.watched = false;
        let any_began = roster.started != started_before;
        if !any_began && !roster.has_listener() {
            roster.summoned = 1;
        }
        any_began
    }

    fn has_request(&self) -> bool {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        let no_wait = Timespec::default();
        rustix::event::poll(&mut device, Some(&no_wait)) != Ok(0)
    }

    /// From now on each worker parks after its next request.
    pub(crate) fn start_draining(&self) {
        self.roster.lock().draining = true;
    }

    /// Whether a worker still has to be sent a request before it can park.
    pub(crate) fn needs_nudge(&self) -> bool {
        let roster = self.roster.lock();
        roster.draining && roster.listening > 0
    }

    /// Waits until no worker holds a request or can take one.
    pub(crate) fn wait_drained(&self, timeout: Duration) -> bool {
        let mut roster = self.roster.lock();
        self.all_parked.wait_while_for(&mut roster, |roster| roster.parked < self.workers, timeout);
        roster.parked == self.workers
    }

    /// Sends every parked worker back to the device.
    pub(crate) fn release(&self) {
        let mut roster = self.roster.lock();
        roster.draining = false;
        roster.summoned = roster.parked;
        self.wake.notify_all();
    }
}
