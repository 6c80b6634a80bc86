//! The threads that work behind a recording mount. When nothing changes, they all sleep.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Recording;
use crate::maintain::PruneCause;
use crate::opcode::{Event, Process};
use crate::os::sys;
use crate::store::LastRecord;
use crate::time::Time;
use crate::{Result, disk, pijul};

const SYNC_EVERY: Duration = Duration::from_secs(1);
/// Settling waits for a pause in the writing, but no longer than this.
const SETTLE_WITHIN: Duration = Duration::from_secs(5);
const SIZE_CHECK_EVERY: Duration = Duration::from_secs(60);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

impl Recording {
    pub(super) fn start_background(self: &Arc<Self>) -> Result<()> {
        let threads = [
            ("journal-sync", Self::keep_durable as fn(&Self)),
            ("settle", Self::keep_settled),
            ("pijul", Self::keep_exported),
        ];
        for (name, work) in threads {
            let this = self.clone();
            crate::spawn(name, move || work(&this))?;
        }
        // The previous process may have left work undone.
        self.pipeline.raw.sync_due.ring();
        self.pipeline.raw.settle_due.ring();
        Ok(())
    }

    fn keep_durable(&self) {
        let raw = &self.pipeline.raw;
        loop {
            raw.sync_due.wait(None);
            std::thread::sleep(SYNC_EVERY * 3 / 4);
            raw.sync_due.clear();
            let _working = self.working.read();
            let _ = self.pipeline.track("history is not durable", raw.sync());
        }
    }

    /// How long ago the last record was made.
    fn idle_for(&self) -> Duration {
        Duration::from_nanos(Time::now().as_nanos().abs_diff(self.pipeline.raw.tail().time))
    }

    fn quiet(&self) -> Duration {
        Duration::from_millis(self.pipeline.store.config().quiet_ms.into())
    }

    fn keep_settled(&self) {
        yield_to_programs();
        let bell = &self.pipeline.raw.settle_due;
        let (mut retry, mut backoff, mut size_checked) = (None, Backoff::default(), None::<Instant>);
        loop {
            bell.wait(retry);
            let woken = Instant::now();
            while let Some(rest) = SYNC_EVERY.checked_sub(self.idle_for()).filter(|_| woken.elapsed() < SETTLE_WITHIN) {
                std::thread::sleep(rest);
            }
            bell.clear();
            let left = self.quiet().checked_sub(self.idle_for());
            let last = if left.is_none() { LastRecord::Settle } else { LastRecord::MayMerge };
            let settled = self.repeat(|| self.pipeline.settle_some(last).map(|done| !done));
            self.pipeline.settled.ring();
            self.refresh_kernel();
            if self.observer.recorder.lock().wants_rescan() {
                let (_working, _editing) = (self.working.read(), self.editing.lock());
                let _ = self.catch_up(Process::OUTSIDE, Event::Boundary, &|_| ());
            }
            if size_checked.is_none_or(|at| at.elapsed() > SIZE_CHECK_EVERY) {
                self.enforce_limit();
                size_checked = Some(Instant::now());
            }
            retry = backoff.after(&settled).or(left);
        }
    }

    fn enforce_limit(&self) {
        let (_working, store) = (self.working.read(), &self.pipeline.store);
        let Some(_editing) = self.editing.try_lock() else { return };
        if disk::usage(&store.dir) <= store.config().max_size {
            return drop(self.pipeline.track("size limit", Ok(())));
        }
        if let Ok(Some(seq)) = self
            .pipeline
            .track("pruning failed", self.pipeline.prune(None, PruneCause::OverLimit))
            .map(|pruned| pruned.before)
        {
            tracing::info!("the store was over its limit, so history before {seq} was pruned");
            self.reset_past();
        }
    }

    fn keep_exported(&self) {
        yield_to_programs();
        let (mut retry, mut backoff) = (None, Backoff::default());
        loop {
            self.pipeline.settled.wait(retry);
            self.pipeline.settled.clear();
            let exported = self.repeat(|| self.pipeline.export_some(None));
            // A large import or export leaves far more than an idle daemon needs.
            sys::release_free_memory();
            let behind = pijul::position(&self.pipeline.store.dir) < self.pipeline.raw.tail().seq;
            retry = backoff.after(&exported).or(behind.then(|| self.quiet().max(SYNC_EVERY)));
            if let Some(pause) = retry.filter(|_| exported.is_err()) {
                std::thread::sleep(pause);
                self.pipeline.settled.ring();
            }
        }
    }

    /// Does `work` for as long as it says there is more, letting an upgrade in between.
    fn repeat(&self, work: impl Fn() -> Result<bool>) -> Result<()> {
        loop {
            let _working = self.working.read();
            if !work()? {
                return Ok(());
            }
        }
    }
}

/// On Linux a priority holds for the calling thread alone.
fn yield_to_programs() {
    let _ = rustix::process::nice(10);
    // The requests that have queued up during an upgrade come first.
    std::thread::sleep(Duration::from_millis(50));
}

#[derive(Default)]
struct Backoff(Option<Duration>);

impl Backoff {
    /// How long to wait before trying again, if `outcome` calls for that.
    fn after(&mut self, outcome: &Result<()>) -> Option<Duration> {
        self.0 = outcome.is_err().then(|| self.0.map_or(SYNC_EVERY, |last| (last * 2).min(MAX_BACKOFF)));
        self.0
    }
}
