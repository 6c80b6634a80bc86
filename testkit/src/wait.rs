//! Waiting for a condition, and keeping up a load.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Polls until `condition` holds, and fails after a minute.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Calls `step` over and over on another thread while `meanwhile` runs. A panic in either fails the test.
pub fn repeating<T>(mut step: impl FnMut() + Send, meanwhile: impl FnOnce() -> T) -> T {
    /// Also stops the thread when `meanwhile` panics, without which the scope would never end.
    struct StopOnDrop<'a>(&'a AtomicBool);

    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                step();
            }
        });
        let _stop = StopOnDrop(&stop);
        meanwhile()
    })
}
