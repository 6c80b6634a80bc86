//! Descriptors that stay open across a hot upgrade.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use rustix::io::FdFlags;
use serde::{Deserialize, Serialize};

use crate::os::sys;
use crate::{Context, Result};

/// Collects descriptors while state is saved. Dropping it, after a failed `exec`, undoes that.
#[derive(Default)]
pub struct Handover(Vec<Box<dyn AsFd>>);

impl Handover {
    /// Pass a duplicate, or an `Arc` where descriptors may be scarce.
    pub fn keep(&mut self, fd: impl AsFd + 'static) -> Result<KeptFd> {
        rustix::io::fcntl_setfd(&fd, FdFlags::empty())?;
        let kept = KeptFd(fd.as_fd().as_raw_fd());
        self.0.push(Box::new(fd));
        Ok(kept)
    }
}

impl Drop for Handover {
    fn drop(&mut self) {
        // A child that inherited the FUSE device would keep a dead mount hanging.
        for fd in &self.0 {
            let _ = rustix::io::fcntl_setfd(fd, FdFlags::CLOEXEC);
        }
    }
}

/// A descriptor's place in saved state.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeptFd(pub RawFd);

impl KeptFd {
    /// Claims the descriptor in the new process. It can be claimed once.
    pub fn take(self) -> Result<OwnedFd> {
        sys::adopt(self.0).context(|| format!("descriptor {} was not inherited", self.0))
    }
}
