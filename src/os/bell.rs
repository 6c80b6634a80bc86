//! Wakes a background thread, at the cost of one atomic operation while it is already awake.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    rung: AtomicBool,
    lock: Mutex<()>,
    wake: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        let was_rung = self.rung.swap(true, Ordering::AcqRel);
        if !was_rung {
            let _lock = self.lock.lock();
            self.wake.notify_all();
        }
    }

    /// Sleeps until the bell has rung, or until the timeout. It stays rung until [`Self::clear`].
    pub fn wait(&self, timeout: Option<Duration>) {
        let mut lock = self.lock.lock();
        let silent = |_: &mut ()| !self.rung.load(Ordering::Acquire);
        if let Some(timeout) = timeout {
            self.wake.wait_while_for(&mut lock, silent, timeout);
        } else {
            self.wake.wait_while(&mut lock, silent);
        }
    }

    /// Call this before looking for work, so that none is missed.
    pub fn clear(&self) {
        self.rung.swap(false, Ordering::AcqRel);
    }
}
