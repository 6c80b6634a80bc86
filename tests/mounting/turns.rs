//! A new mount namespace begins with a copy of every mount, and so would hold other tests' bind mounts.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// For a test that makes a namespace or a bind mount. Take it first, so that it is dropped last.
pub(crate) fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}
