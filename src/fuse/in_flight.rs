//! Which requests are being served, kept in the mirror, so that the next daemon can finish them.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustc_hash::FxHashMap;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::os::mirror::{Mirror, MirrorTable, WORKER_WORDS, Word};
use crate::shell::Attempt;

/// The kernel sets this bit in the id of a request that it sends again.
const RESENT: u64 = 1 << 63;
/// `FUSE_NOTIFY_RESEND`, which Linux has from 6.9 on.
const NOTIFY_RESEND: i32 = 7;
/// Ids rise by this.
const ID_STEP: usize = 2;
/// A worker may die between reading a request and noting it. Its id is then this near to the last one noted.
const IDS_BEFORE_LAST: u64 = 1 << 17;
const IDS_AFTER_LAST: u64 = 1 << 10;
/// A request that is sent again comes first. One that has not come after this many restarts had its answer.
const RESTARTS_REMEMBERED: u64 = 16;

#[derive(Clone, Copy)]
pub(super) struct RequestId(pub u64);

impl RequestId {
    fn number(self) -> u64 {
        self.0 & !RESENT
    }
}

#[derive(Serialize, Deserialize)]
struct Unanswered {
    attempt: Attempt,
    /// How many restarts there had been when it was found.
    restarts: u64,
}

pub(crate) struct InFlight {
    mirror: Mirror,
    workers: AtomicUsize,
    /// What earlier daemons had begun, by request.
    unanswered: FxHashMap<u64, Attempt>,
}

thread_local! {
    static WORKER: OnceCell<usize> = const { OnceCell::new() };
}

impl InFlight {
    pub(crate) fn new(mirror: &Mirror) -> Self {
        Self { mirror: mirror.clone(), workers: AtomicUsize::new(0), unanswered: FxHashMap::default() }
    }

    /// Takes over from a daemon that has died. Also returns the changes that it was in the middle of.
    pub(crate) fn recover(mirror: &Mirror) -> Result<(Self, Vec<Attempt>)> {
        let restarts = mirror.get(Word::Restarts);
        let mut this = Self::new(mirror);
        for (request, earlier) in mirror.table::<Unanswered>(MirrorTable::Unanswered)? {
            if earlier.restarts + RESTARTS_REMEMBERED < restarts {
                mirror.remove(MirrorTable::Unanswered, request);
            } else {
                this.unanswered.insert(request, earlier.attempt);
            }
        }
        let mut interrupted = Vec::new();
        for (worker, (request, attempt)) in mirror.table::<(u64, Attempt)>(MirrorTable::Attempts)? {
            if mirror.get(Word::Worker(worker as usize)) != request {
                continue;
            }
            // Only the first attempt knows how things were before.
            this.unanswered.entry(request).or_insert_with(|| {
                mirror.put(MirrorTable::Unanswered, request, &Unanswered { attempt: attempt.clone(), restarts });
                attempt.clone()
            });
            interrupted.push(attempt);
        }
        Ok((this, interrupted))
    }

    /// Has the kernel send again what the dead daemon left unanswered. Where it is too old for
    /// that, those requests fail with EIO. Returns whether they are sent again.
    pub(crate) fn release_callers(&self, device: &OwnedFd) -> bool {
        let resent = write_header(device, NOTIFY_RESEND, 0).is_ok();
        let noted = (0..WORKER_WORDS).map(|worker| self.mirror.get(Word::Worker(worker))).filter(|&id| id != 0);
        if !resent {
            let last = self.mirror.get(Word::LastRequest);
            let near = (last.saturating_sub(IDS_BEFORE_LAST)..last + IDS_AFTER_LAST).step_by(ID_STEP);
            for id in noted.chain(near).filter(|&id| id != 0) {
                // The kernel refuses the id of a request that it is not waiting for.
                let _ = write_header(device, -Errno::IO.raw_os_error(), id);
            }
        }
        for worker in 0..WORKER_WORDS {
            self.mirror.set(Word::Worker(worker), 0);
        }
        resent
    }

    fn worker(&self) -> usize {
        WORKER.with(|worker| *worker.get_or_init(|| self.workers.fetch_add(1, Ordering::Relaxed)))
    }

    /// Runs `handler`, which answers the request.
    pub(super) fn serve(&self, request: RequestId, handler: impl FnOnce()) {
        let word = Word::Worker(self.worker());
        self.mirror.word(Word::LastRequest).fetch_max(request.number(), Ordering::Relaxed);
        self.mirror.set(word, request.number());
        handler();
        self.mirror.set(word, 0);
    }

    /// Notes that a change is about to be made. Returns the first attempt at it, if this is not the first.
    pub(super) fn begin(&self, request: RequestId, attempt: &Attempt) -> Option<&Attempt> {
        self.mirror.put(MirrorTable::Attempts, self.worker() as u64, &(request.number(), attempt));
        if request.0 & RESENT == 0 {
            return None;
        }
        self.unanswered.get(&request.number())
    }
}

/// Writes a message that is only a header: a notification if `id` is 0, and otherwise an answer.
fn write_header(device: &OwnedFd, code: i32, id: u64) -> rustix::io::Result<usize> {
    let header = [&16u32.to_ne_bytes()[..], &code.to_ne_bytes(), &id.to_ne_bytes()].concat();
    rustix::io::write(device, &header)
}
