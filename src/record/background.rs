//! The threads that work behind a recording mount. When nothing changes, they all sleep.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Recording;
use crate::opcode::{Event, Process};
use crate::os::sys;
use crate::store::LastRecord;
use crate::time::Time;
use crate::{Result, pijul};

const SYNC_EVERY: Duration = Duration::from_secs(1);
/// Settling waits for a pause in the writing, but no longer than this.
const SETTLE_WITHIN: Duration = Duration::from_secs(5);
const SIZE_CHECK_EVERY: Duration = Duration::from_secs(60);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

impl Recording {
    pub(super) fn start_background(self: &Arc<Self>) -> Result<()> {
        self.spawn("journal-sync", Self::keep_durable)?;
        self.spawn("settle", Self::keep_settled)?;
        self.spawn("upkeep", Self::keep_small)?;
        self.spawn("pijul", Self::keep_exported)?;
        self.spawn("backup", Self::keep_shipped)?;
        self.watch.turn_on();
        self.spawn("watch", Self::keep_listening)?;
        self.spawn("follow", Self::keep_following)?;
        // The previous process may have left work undone.
        self.pipeline.raw.sync_due.ring();
        self.pipeline.raw.settle_due.ring();
        Ok(())
    }

    fn spawn(self: &Arc<Self>, name: &str, work: fn(&Self)) -> Result<()> {
        let this = self.clone();
        crate::spawn(name, move || work(&this))?;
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
        let mut retry = None;
        let mut backoff = Backoff::default();
        let mut size_checked: Option<Instant> = None;
        loop {
            bell.wait(retry);
            self.wait_for_a_pause();
            bell.clear();
            let until_quiet = self.quiet().checked_sub(self.idle_for());
            let last = if until_quiet.is_none() { LastRecord::Settle } else { LastRecord::MayMerge };
            let settled = self.repeat(|| self.pipeline.settle_some(last).map(|done| !done));
            self.pipeline.settled.ring();
            self.refresh_kernel();
            self.rescan_if_due();
            if size_checked.is_none_or(|at| at.elapsed() > SIZE_CHECK_EVERY) {
                self.pipeline.store.floor.check_due.ring();
                size_checked = Some(Instant::now());
            }
            retry = backoff.after(&settled).or(until_quiet);
        }
    }

    /// Sleeps until nothing has been recorded for a while, or settling is overdue.
    fn wait_for_a_pause(&self) {
        let began = Instant::now();
        while let Some(rest) = SYNC_EVERY.checked_sub(self.idle_for())
            && began.elapsed() < SETTLE_WITHIN
        {
            std::thread::sleep(rest);
        }
    }

    fn rescan_if_due(&self) {
        let is_due = self.observer.recorder.lock().aligner.wants_rescan();
        if is_due {
            let _working = self.working.read();
            let _editing = self.editing.lock();
            // A failure shows in `status`.
            let _ = self.catch_up(Process::OUTSIDE, Event::Boundary, &|_| ());
        }
    }

    fn keep_exported(&self) {
        yield_to_programs();
        let mut retry = None;
        let mut backoff = Backoff::default();
        loop {
            self.pipeline.settled.wait(retry);
            self.pipeline.settled.clear();
            let exported = self.repeat(|| self.pipeline.export_some(None));
            // A large import or export leaves far more than an idle daemon needs.
            sys::release_free_memory();
            let behind = pijul::position(&self.pipeline.store.dir) < self.pipeline.raw.tail().seq;
            retry = backoff.after(&exported);
            if let Some(pause) = retry {
                std::thread::sleep(pause);
                self.pipeline.settled.ring();
            } else if behind {
                // The last save ends by time, and no bell rings for that.
                retry = Some(self.quiet().max(SYNC_EVERY));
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
pub(super) fn yield_to_programs() {
    let _ = rustix::process::nice(10);
    // The requests that have queued up during an upgrade come first.
    std::thread::sleep(Duration::from_millis(50));
}

#[derive(Default)]
pub(super) struct Backoff {
    pause: Option<Duration>,
}

impl Backoff {
    /// How long to wait before trying again, if `outcome` calls for that.
    pub(super) fn after(&mut self, outcome: &Result<()>) -> Option<Duration> {
        self.pause = match (outcome, self.pause) {
            (Ok(()), _) => None,
            (Err(_), None) => Some(SYNC_EVERY),
            (Err(_), Some(last)) => Some((last * 2).min(MAX_BACKOFF)),
        };
        self.pause
    }
}
