//! The thread that keeps the backup up to date, and the credentials that it has been handed.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::time::{Duration, Instant};

use rustix::fs::MemfdFlags;

use super::Recording;
use super::background::{Backoff, yield_to_programs};
use crate::backup::{AccessKeys, BackupSettings, Lag, with_hint};
use crate::opcode::Seq;
use crate::os::handover::{Handover, KeptFd};
use crate::os::mirror::MirrorTable;
use crate::os::sys;
use crate::store::Head;
use crate::{Error, Result};

/// What is recorded within this time after a shipment travels together in the next.
const PACE: Duration = Duration::from_secs(3);
const DELAYED: &str = "the backup is delayed";

impl Recording {
    pub(super) fn keep_shipped(&self) {
        yield_to_programs();
        let shipper = &self.pipeline.backup;
        let mut backoff = Backoff::default();
        let mut stuck_at = None;
        loop {
            shipper.due.clear();
            shipper.urgent.clear();
            self.settle_if_stuck(&mut stuck_at);
            let worked = shipper.work(&|| self.flush_for_backup());
            let has_rested = matches!(worked, Ok(false));
            let outcome =
                self.pipeline.track(DELAYED, worked.map(|_| ()).map_err(|error| Error::new(with_hint(&error))));
            if let Some(pause) = backoff.after(&outcome) {
                shipper.urgent.wait(Some(pause));
            } else if has_rested {
                shipper.due.wait(stuck_at.map(|_| PACE));
            } else {
                sys::release_free_memory();
                shipper.urgent.wait(Some(PACE));
            }
        }
    }

    fn flush_for_backup(&self) -> Result<()> {
        let _working = self.working.read();
        self.pipeline.flush()
    }

    /// Writes that go on without a pause, as to a log, would merge into one opcode that is never settled.
    /// `stuck_at` is the settled seq that something has been waiting behind, and since when.
    fn settle_if_stuck(&self, stuck_at: &mut Option<(Seq, Instant)>) {
        let store_dir = &self.pipeline.store.dir;
        let is_on = matches!(BackupSettings::load_if_on(store_dir), Ok(Some(_)));
        let settled = if is_on { Head::load(store_dir).ok().map(|head| head.seq) } else { None };
        match (settled.filter(|&seq| seq < self.pipeline.raw.tail().seq), *stuck_at) {
            (Some(seq), Some((before, since))) if seq == before => {
                // A failure shows in `status`.
                if since.elapsed() >= PACE && self.flush_for_backup().is_ok() {
                    *stuck_at = None;
                }
            }
            (waiting, _) => *stuck_at = waiting.map(|seq| (seq, Instant::now())),
        }
    }

    /// Gives the backup until `deadline` to catch up, unless it fails sooner.
    pub(super) fn await_backup(&self, deadline: Instant) {
        let shipper = &self.pipeline.backup;
        let is_behind = || Lag::of_store(&self.pipeline.store.dir).is_ok_and(|lag| lag != Lag::Nothing);
        let failures = shipper.failures();
        while is_behind() && shipper.failures() == failures && Instant::now() < deadline {
            shipper.hurry();
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Keeps the credentials that commands have handed over, in memory, for a daemon that replaces this one.
    pub(super) fn mirror_keys(&self) {
        if let Some(mirror) = self.mirror.get()
            && let Some(keys) = self.pipeline.backup.keys()
        {
            mirror.put(MirrorTable::BackupKeys, 0, &keys);
        }
    }

    /// Hands them to the next binary. They are not part of the state, which may be written to a file.
    pub(super) fn hand_over_keys(&self, handover: &mut Handover) -> Result<Option<KeptFd>> {
        let Some(keys) = self.pipeline.backup.keys() else { return Ok(None) };
        let mut memory = File::from(rustix::fs::memfd_create("everfs-keys", MemfdFlags::CLOEXEC)?);
        memory.write_all(&postcard::to_stdvec(&keys)?)?;
        handover.keep(memory).map(Some)
    }
}

/// What [`Recording::hand_over_keys`] has left.
pub(super) fn take_over_keys(kept: KeptFd) -> Result<AccessKeys> {
    let mut memory = File::from(kept.take()?);
    let mut bytes = Vec::new();
    memory.rewind()?;
    memory.read_to_end(&mut bytes)?;
    Ok(postcard::from_bytes(&bytes)?)
}
