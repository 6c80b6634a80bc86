//! Bringing the derived stages up to date: all the way for `sync`, and for a few seconds at an unmount.

use std::time::{Duration, Instant};

use super::Recording;
use super::protocol::ExportProgress;
use crate::opcode::{Event, Process, Seq};
use crate::store::LastRecord;
use crate::{Result, pijul};

/// How long an unmount goes on settling and exporting. The next mount or `sync` does the rest.
const LAST_WORK: Duration = Duration::from_secs(5);

impl Recording {
    /// Makes everything so far durable and indexed. Returns the seq, which Pijul has yet to reach.
    pub fn sync_journal(&self) -> Result<Seq> {
        let seq = self.checkpoint_by_scan()?;
        self.sync_directory()?;
        Ok(seq)
    }

    /// Takes Pijul towards `seq` for a moment. A command that stops asking holds nothing up.
    pub fn export_towards(&self, seq: Seq) -> Result<ExportProgress> {
        let has_more = self.pipeline.export_some(Some(seq))?;
        if has_more {
            // Should the command go, the background carries on.
            self.pipeline.settled.ring();
        }
        Ok(ExportProgress { pijul_seq: pijul::position(&self.pipeline.store.dir), is_done: !has_more })
    }

    /// The mount is gone.
    pub(super) fn finish(&self) -> Result<()> {
        let deadline = Instant::now() + LAST_WORK;
        let _resting = self.working.try_write_for(LAST_WORK);
        // The next mount finds what this misses, but only as it is by then.
        let _ = self.between_changes(|recorder| self.record_all_dirty(recorder));
        let _ = self.close_all_turns();
        std::mem::forget(self.following.lock());
        self.sync_directory()?;
        if let Err(error) = self.pipeline.raw.check_store() {
            tracing::warn!("{error}");
            return Ok(());
        }
        let seq = self.between_changes(|recorder| recorder.note(&Process::default(), Event::Flushed))?;
        self.pipeline.raw.sync()?;
        // Nothing is lost if this fails or is cut short: the raw journal has it all.
        if let Err(error) = self.catch_up_until(seq, deadline) {
            tracing::warn!("stopping with work left for the next mount: {error}");
        }
        self.pipeline.interrupt_pijul();
        self.await_backup(Instant::now() + LAST_WORK);
        Ok(())
    }

    fn catch_up_until(&self, seq: Seq, deadline: Instant) -> Result<()> {
        while !self.pipeline.settle_some(LastRecord::Settle)? {
            if Instant::now() > deadline {
                return Ok(());
            }
        }
        while self.pipeline.export_some(Some(seq))? && Instant::now() < deadline {}
        Ok(())
    }
}
