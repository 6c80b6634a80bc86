//! Closes descriptors off the request path: the last one of a deleted file frees its blocks.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;

use crate::os::bell::Bell;

/// When this many are waiting, the caller closes them.
const BACKLOG: usize = 128;
/// Waking the thread for each would cost about what closing does.
const GATHER: Duration = Duration::from_millis(2);

pub(crate) struct Closer {
    waiting: Mutex<Vec<Arc<OwnedFd>>>,
    /// Held while a batch is closed, so that [`Self::finish`] also waits for the one under way.
    closing: Mutex<()>,
    bell: Bell,
    /// The thread starts at the first use, by when the daemon has blocked its signals.
    started: Once,
}

impl Closer {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            waiting: Mutex::default(),
            closing: Mutex::default(),
            bell: Bell::default(),
            started: Once::new(),
        })
    }

    pub(crate) fn close(self: &Arc<Self>, fd: Arc<OwnedFd>) {
        self.started.call_once(|| {
            let this = self.clone();
            // Without the thread, they are closed by those who call `finish`.
            let _ = crate::spawn("closer", move || this.close_forever());
        });
        let mut waiting = self.waiting.lock();
        waiting.push(fd);
        let is_full = waiting.len() >= BACKLOG;
        drop(waiting);
        if is_full {
            self.finish();
        } else {
            self.bell.ring();
        }
    }

    /// Returns once the space is free.
    pub(crate) fn finish(&self) {
        let _closing = self.closing.lock();
        let batch = std::mem::take(&mut *self.waiting.lock());
        drop(batch);
    }

    fn close_forever(&self) {
        loop {
            self.bell.wait(None);
            std::thread::sleep(GATHER);
            self.bell.clear();
            self.finish();
        }
    }
}
