//! Closes descriptors off the request path: the last one of a deleted file frees its blocks.

use std::os::fd::OwnedFd;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// When this many are waiting, the caller closes its own.
const BACKLOG: usize = 128;
/// Waking the thread for each would cost about what closing does.
const GATHER: Duration = Duration::from_millis(2);

/// Its thread starts at the first use, by when the daemon has blocked its signals.
#[derive(Default)]
pub struct Closer(OnceLock<SyncSender<Arc<OwnedFd>>>);

impl Closer {
    pub fn close(&self, fd: Arc<OwnedFd>) {
        let queue = self.0.get_or_init(|| {
            let (queue, waiting) = sync_channel(BACKLOG);
            // Without the thread, sending fails, which closes the descriptor too.
            let _ = crate::spawn("closer", move || {
                while waiting.recv().is_ok() {
                    std::thread::sleep(GATHER);
                    waiting.try_iter().for_each(drop);
                }
            });
            queue
        });
        let _ = queue.try_send(fd);
    }
}
