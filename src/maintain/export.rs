//! The pipeline's last stage: takes Pijul along, in slices short enough that nobody waits for it unasked.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::pipeline::Pipeline;
use crate::opcode::Seq;
use crate::pijul::{self, PijulRepository, Urgency};
use crate::time::Time;
use crate::{Error, ErrorKind, Result};

/// How long a slice waits for its turn, or rests.
const SLICE: Duration = Duration::from_millis(100);

impl Pipeline {
    /// Takes Pijul a little further, and returns whether there may be more to do. `until` is a boundary
    /// that a command waits for. Without one, this is background work, and saves that may go on are left for later.
    pub fn export_some(&self, until: Option<Seq>) -> Result<bool> {
        let Some(mut slot) = self.repository.try_lock_for(SLICE) else { return Ok(true) };
        if until.is_none()
            && let Some(repository) = &*slot
            && repository.is_resting()
        {
            drop(slot);
            std::thread::sleep(SLICE);
            return Ok(true);
        }
        let has_more = self.export_batch(&mut slot, until);
        MutexGuard::unlock_fair(slot);
        has_more
    }

    /// As [`Self::export_some`]. Asked for the seq zero, it leaves no job going on.
    pub(super) fn export_batch(&self, slot: &mut Option<PijulRepository>, until: Option<Seq>) -> Result<bool> {
        let repository = slot.get_or_insert_with(|| {
            PijulRepository::new(&self.store.disk, &self.store.dir, &self.store.config().channel)
        });
        if until == Some(Seq::ZERO) {
            // Pruning asks this, to learn which moment to keep. It must go on when Pijul is held up.
            return unless_held_up(repository.come_to_rest()).map(|()| false);
        }
        if until.is_some_and(|boundary| repository.has_reached(boundary)) {
            repository.end_idle_worker();
            return Ok(false);
        }
        let exported = self.try_to_export(repository, until);
        // A job that is only going on is no sign yet that an earlier failure has passed.
        if exported.is_ok() && repository.is_at_work() {
            return exported;
        }
        self.track("Pijul is paused, while recording goes on", exported).map_err(suggest_rebuilding)
    }

    fn try_to_export(&self, repository: &mut PijulRepository, until: Option<Seq>) -> Result<bool> {
        self.raw.check_store()?;
        if let Some(boundary) = until {
            return repository.advance(boundary, i64::MAX, Urgency::Awaited);
        }
        let now = Time::now().as_nanos();
        let recorded = self.raw.tail().seq;
        let history = self.history()?;
        if repository.has_reached(history.seq) && !repository.is_at_work() {
            repository.end_idle_worker();
            return Ok(false);
        }
        // A save may go on in what is not settled yet.
        let known_until = if history.seq == recorded { now } else { history.progress.time };
        let ripe = known_until.saturating_sub(self.store.config().quiet_nanos());
        repository.advance(history.seq, ripe, Urgency::Background)
    }

    /// Returns once all that is settled up to `seq`, which is a boundary, is in Pijul.
    pub fn export_until(&self, seq: Seq) -> Result<()> {
        while self.export_some(Some(seq))? {}
        Ok(())
    }

    /// Ends Pijul's worker, whatever it is doing. What it had not committed is done again by the next.
    pub fn interrupt_pijul(&self) {
        if let Some(mut slot) = self.repository.try_lock_for(Duration::from_secs(1)) {
            *slot = None;
        }
    }

    /// The next export builds the repository anew.
    pub(super) fn remove_pijul(&self, slot: &mut Option<PijulRepository>) -> Result<()> {
        *slot = None;
        pijul::remove(&self.store.disk, &self.store.dir)
    }

    /// Returns once all up to `seq`, which is a boundary, is durable, indexed and in Pijul.
    pub fn sync(&self, seq: Seq) -> Result<()> {
        self.flush()?;
        self.export_until(seq)
    }

    /// As [`Self::sync`], after the repository was removed. If Pijul has no room, `status` says so.
    pub fn rebuild_pijul(&self, seq: Seq) -> Result<()> {
        self.flush()?;
        unless_held_up(self.export_until(seq))
    }
}

/// Being locked out or short of room passes by itself.
pub(super) fn is_held_up(error: &Error) -> bool {
    error.kind == ErrorKind::InUse || error.is_disk_full()
}

fn unless_held_up(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error) if is_held_up(&error) => Ok(()),
        other => other,
    }
}

/// Adds the way out to a failure that may be the repository's own.
fn suggest_rebuilding(error: Error) -> Error {
    match error.kind {
        ErrorKind::Other | ErrorKind::Invalid => error.hint(pijul::REBUILD_HINT),
        // No call was refused, so what a file holds is at fault.
        ErrorKind::System if error.errno.is_none() => error.hint(pijul::REBUILD_HINT),
        _ => error,
    }
}
