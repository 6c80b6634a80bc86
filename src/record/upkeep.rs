//! The thread that keeps a mounted store under its size limit, and its disk above the floor.

use std::time::{Duration, Instant};

use super::Recording;
use crate::maintain::PruneCause;

/// Pijul is rebuilt after pruning, and what it then takes counts towards the limit.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
/// After a look that freed nothing, this many times as long passes before the next.
const REST_FACTOR: u32 = 100;

impl Recording {
    pub(super) fn keep_small(&self) {
        let floor = &self.pipeline.store.floor;
        let mut rest_until = Instant::now();
        let mut recheck = None;
        floor.answer();
        loop {
            floor.check_due.wait(recheck);
            floor.check_due.clear();
            let _working = self.working.read();
            let began = Instant::now();
            if began < rest_until && !floor.is_asked() {
                recheck = Some(rest_until - began);
                continue;
            }
            let pruned = self.pipeline.prune(None, PruneCause::Automatic);
            floor.answer();
            let pruned = self.pipeline.track("pruning failed", pruned);
            if pruned.as_ref().is_ok_and(|pruned| !pruned.is_rewritten()) {
                rest_until = began + began.elapsed() * REST_FACTOR;
                recheck = None;
                continue;
            }
            self.reset_past();
            recheck = Some(RECHECK_AFTER);
        }
    }
}
