//! How an operation tells its front end that it is at work, and how far it has come.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Work that may take a while. The front end may look at it from another thread.
pub(crate) struct Task {
    /// Such as "searching".
    pub doing: &'static str,
    /// From 0 to 1. `None` if that cannot be told.
    pub share_done: Box<dyn Fn() -> Option<f64> + Send>,
}

/// The task lasts until this is dropped.
pub(crate) type Ongoing = Box<dyn Any>;

/// A task whose steps are counted.
pub(super) struct Meter {
    pub(super) done: Arc<AtomicU64>,
    pub(super) _ongoing: Ongoing,
}

impl Meter {
    pub(super) fn set(&self, done: u64) {
        self.done.store(done, Ordering::Relaxed);
    }

    pub(super) fn advance(&self) {
        self.done.fetch_add(1, Ordering::Relaxed);
    }
}
