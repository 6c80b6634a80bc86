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
        self.0.state.lock().closed = true;
        self.0.release();
    }
}

thread_local! {
    static FAREWELL: OnceCell<Farewell> = const { OnceCell::new() };
}

#[derive(Default)]
struct State {
    /// Workers that are reading the device, or about to.
    listening: usize,
    /// Those of them that have not served a request yet, and so have no [`Farewell`].
    fresh: usize,
    parked: usize,
    /// How many parked workers have been asked to listen.
    summoned: usize,
    /// Whether a parked worker is looking out for a stuck request.
    watched: bool,
    draining: bool,
    closed: bool,
    started: u64,
    replied: Option<Instant>,
    requests: BTreeMap<&'static str, u64>,
}

pub struct Pacer {
    device: Arc<OwnedFd>,
    workers: usize,
    cores: usize,
    state: Mutex<State>,
    wake: Condvar,
    all_parked: Condvar,
}

impl Pacer {
    pub fn new(device: Arc<OwnedFd>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = cores.clamp(4, 12);
        let state = Mutex::new(State { listening: workers, fresh: workers, ..State::default() });
        Self { device, workers, cores, state, wake: Condvar::new(), all_parked: Condvar::new() }
    }

    pub fn workers(&self) -> usize {
        self.workers
    }

    /// How many requests of each kind this process has served.
    pub fn requests(&self) -> BTreeMap<&'static str, u64> {
        self.state.lock().requests.clone()
    }

    /// Runs a handler, and returns when this worker should read the device again.
    pub fn serve(self: &Arc<Self>, name: &'static str, handler: impl FnOnce()) {
        self.run(name, false, handler);
    }

    /// As [`Self::serve`], for a handler that is known to wait for the disk.
    pub fn serve_slow(self: &Arc<Self>, name: &'static str, handler: impl FnOnce()) {
        self.run(name, true, handler);
    }

    fn run(self: &Arc<Self>, name: &'static str, slow: bool, handler: impl FnOnce()) {
        self.begin(name, slow);
        // A reply that is dropped answers with EIO, so a bug costs one request, not the mount.
        if catch_unwind(AssertUnwindSafe(handler)).is_err() {
            tracing::error!("a {name} request panicked");
        }
        self.end();
    }

    fn begin(self: &Arc<Self>, name: &'static str, slow: bool) {
        let mut state = self.state.lock();
        FAREWELL.with(|farewell| {
            farewell.get_or_init(|| {
                state.fresh -= 1;
                Farewell(self.clone())
            });
        });
        state.listening -= 1;
        state.started += 1;
        *state.requests.entry(name).or_default() += 1;
        if state.listening + state.summoned > 0 || state.parked == 0 {
            return;
        }
        let spare_core = self.workers - state.parked + 1 < self.cores;
        if slow || (spare_core && self.has_request()) {
            state.summoned += 1;
            self.wake.notify_one();
        } else if !state.watched {
            self.wake.notify_one();
        }
    }

    fn end(&self) {
        let mut state = self.state.lock();
        if !state.closed && (state.draining || state.listening > state.fresh) {
            self.park(&mut state);
        }
        state.listening += 1;
        state.replied = Some(Instant::now());
        drop(state);
        self.linger();
    }

    /// Polls for the next request, for as long as the last reply is recent.
    pub fn linger(&self) {
        let Some(replied) = self.state.lock().replied.filter(|_| self.cores > 1) else { return };
        while replied.elapsed() < POLL && !self.has_request() {
            std::thread::yield_now();
        }
    }

    fn park(&self, state: &mut MutexGuard<'_, State>) {
        state.parked += 1;
        self.all_parked.notify_all();
        let mut busy = true;
        while state.draining || state.summoned == 0 {
            if state.draining || state.watched || !busy {
                self.wake.wait(state);
                busy = true;
                continue;
            }
            let before = state.started;
            state.watched = true;
            self.wake.wait_for(state, STUCK);
            state.watched = false;
            busy = state.started != before;
            if !busy && state.listening + state.summoned == 0 {
                state.summoned = 1;
            }
        }
        state.summoned -= 1;
        state.parked -= 1;
    }

    fn has_request(&self) -> bool {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        rustix::event::poll(&mut device, Some(&Timespec::default())) != Ok(0)
    }

    /// From now on each worker parks after its next request.
    pub fn start_draining(&self) {
        self.state.lock().draining = true;
    }

    /// Whether a worker still has to be sent a request before it can park.
    pub fn needs_nudge(&self) -> bool {
        let state = self.state.lock();
        state.draining && state.listening > 0
    }

    /// Waits until no worker holds a request or can take one.
    pub fn wait_drained(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        self.all_parked.wait_while_for(&mut state, |state| state.parked < self.workers, timeout);
        state.parked == self.workers
    }

    /// Sends every parked worker back to the device.
    pub fn release(&self) {
        let mut state = self.state.lock();
        state.draining = false;
        state.summoned = state.parked;
        self.wake.notify_all();
    }
}
