//! `.upgrade`: a binary written to it replaces the daemon when the file is closed.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use parking_lot::Mutex;
use rustix::fs::MemfdFlags;
use rustix::io::Errno;

use crate::Result;
use crate::daemon::Upgrader;
use crate::os::handover::{Handover, KeptFd};
use crate::shell::{Allocate, Caller, FsError, FsResult};

/// The binary is held in memory, so a runaway writer has to be stopped somewhere.
const MAX_SIZE: u64 = 2 << 30;

#[derive(Default)]
pub(crate) struct UpgradeFile {
    /// What the one writer has sent so far.
    incoming: Mutex<Option<File>>,
    /// Kept open because the upgrade finds it by its descriptor.
    offered: Mutex<Option<File>>,
    pub upgrader: OnceLock<Upgrader>,
}

impl UpgradeFile {
    pub(crate) fn restore(incoming: Option<KeptFd>) -> Result<Self> {
        let Some(incoming) = incoming else { return Ok(Self::default()) };
        let file = File::from(incoming.take()?);
        Ok(Self { incoming: Mutex::new(Some(file)), ..Self::default() })
    }

    pub(crate) fn save(&self, handover: &mut Handover) -> Result<Option<KeptFd>> {
        let incoming = self.incoming.lock();
        let Some(file) = &*incoming else { return Ok(None) };
        Ok(Some(handover.keep(file.try_clone()?)?))
    }

    pub(crate) fn size(&self) -> u64 {
        let incoming = self.incoming.lock();
        let Some(file) = &*incoming else { return 0 };
        file.metadata().map_or(0, |metadata| metadata.len())
    }

    pub(crate) fn open(&self, caller: Caller) -> FsResult<()> {
        if caller.uid != Caller::current().uid {
            return Err(FsError::Denied);
        }
        let mut incoming = self.incoming.lock();
        if incoming.is_some() {
            return Err(Errno::BUSY.into());
        }
        let memory = rustix::fs::memfd_create("everfs", MemfdFlags::CLOEXEC)?;
        *incoming = Some(File::from(memory));
        Ok(())
    }

    /// `end` is how far into the file the change reaches.
    fn change(&self, end: u64, change: impl FnOnce(&File) -> std::io::Result<()>) -> FsResult<()> {
        if end > MAX_SIZE {
            return Err(Errno::FBIG.into());
        }
        let incoming = self.incoming.lock();
        let file = incoming.as_ref().ok_or(FsError::ReadOnly)?;
        Ok(change(file)?)
    }

    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> FsResult<usize> {
        let end = offset.saturating_add(data.len() as u64);
        self.change(end, |file| file.write_all_at(data, offset))?;
        Ok(data.len())
    }

    pub(crate) fn truncate(&self, size: u64) -> FsResult<()> {
        self.change(size, |file| file.set_len(size))
    }

    /// `cp` and other copiers use this on a binary that has holes.
    pub(crate) fn allocate(&self, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        let end = offset.saturating_add(length);
        self.change(end, |file| Ok(rustix::fs::fallocate(file, how.flags(), offset, length)?))
    }

    pub(crate) fn release(&self) -> FsResult<()> {
        let Some(binary) = self.incoming.lock().take() else { return Ok(()) };
        if binary.metadata()?.len() > 0 {
            let path = format!("/proc/{}/fd/{}", std::process::id(), binary.as_raw_fd());
            *self.offered.lock() = Some(binary);
            // Requests are served a moment before the service is started.
            self.upgrader.wait().upgrade_to(path.into());
        }
        Ok(())
    }
}
