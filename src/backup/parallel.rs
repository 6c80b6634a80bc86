//! Moves several objects at a time, and counts their bytes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Result;

/// Enough to fill a long line, and each holds a part or two in memory.
const WORKERS: usize = 4;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Transferred {
    pub done: u64,
    pub total: u64,
}

pub(crate) type OnProgress<'a> = &'a (dyn Fn(Transferred) + Sync);

pub(super) struct Meter<'a> {
    done: AtomicU64,
    total: u64,
    on_progress: OnProgress<'a>,
}

impl<'a> Meter<'a> {
    pub(super) fn new(total: u64, on_progress: OnProgress<'a>) -> Self {
        Self { done: AtomicU64::new(0), total, on_progress }
    }

    pub(super) fn add(&self, bytes: u64) {
        let done = self.done.fetch_add(bytes, Ordering::Relaxed) + bytes;
        (self.on_progress)(Transferred { done, total: self.total });
    }
}

/// The results of `work`, in the order of the items. After a failure, no more are begun.
pub(super) fn map<T, R: Send>(
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let items = Mutex::new(items.enumerate());
    let results = Mutex::new(Vec::new());
    let has_failed = AtomicBool::new(false);
    let worker = || {
        while !has_failed.load(Ordering::Relaxed) {
            let Some((position, item)) = items.lock().next() else { break };
            let result = work(item);
            has_failed.fetch_or(result.is_err(), Ordering::Relaxed);
            results.lock().push((position, result));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..WORKERS {
            // With fewer threads it only takes longer.
            let _ = std::thread::Builder::new().name("transfer".into()).spawn_scoped(scope, worker);
        }
        worker();
    });
    let mut results = results.into_inner();
    results.sort_by_key(|(position, _)| *position);
    results.into_iter().map(|(_, result)| result).collect()
}
