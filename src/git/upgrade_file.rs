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
pub struct UpgradeFile {
    /// What the one writer has sent so far.
    incoming: Mutex<Option<File>>,
    /// Kept open because the upgrade finds it by its descriptor.
    offered: Mutex<Option<File>>,
    pub upgrader: OnceLock<Upgrader>,
}

impl UpgradeFile {
    pub fn restore(incoming: Option<KeptFd>) -> Result<Self> {
        let incoming = incoming.map(KeptFd::take).transpose()?.map(File::from);
        Ok(Self { incoming: Mutex::new(incoming), ..Self::default() })
    }

    pub fn save(&self, handover: &mut Handover) -> Result<Option<KeptFd>> {
        self.incoming.lock().as_ref().map(|file| handover.keep(file.try_clone()?)).transpose()
    }

    pub fn size(&self) -> u64 {
        self.incoming.lock().as_ref().and_then(|file| file.metadata().ok()).map_or(0, |meta| meta.len())
    }

    pub fn open(&self, caller: Caller) -> FsResult<()> {
        if caller.uid != Caller::current().uid {
            return Err(FsError::Denied);
        }
        let mut incoming = self.incoming.lock();
        if incoming.is_some() {
            return Err(Errno::BUSY.into());
        }
        *incoming = Some(rustix::fs::memfd_create("everfs", MemfdFlags::CLOEXEC)?.into());
        Ok(())
    }

    fn change(&self, end: u64, change: impl FnOnce(&File) -> std::io::Result<()>) -> FsResult<()> {
        if end > MAX_SIZE {
            return Err(Errno::FBIG.into());
        }
        Ok(change(self.incoming.lock().as_ref().ok_or(FsError::ReadOnly)?)?)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> FsResult<usize> {
        self.change(offset.saturating_add(data.len() as u64), |file| file.write_all_at(data, offset))?;
        Ok(data.len())
    }

    pub fn truncate(&self, size: u64) -> FsResult<()> {
        self.change(size, |file| file.set_len(size))
    }

    /// `cp` and other copiers use this on a binary that has holes.
    pub fn allocate(&self, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.change(offset.saturating_add(length), |file| Ok(rustix::fs::fallocate(file, how.flags(), offset, length)?))
    }

    pub fn release(&self) -> FsResult<()> {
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
