//! A FUSE session that a later process can pick up.
//!
//! The kernel sends INIT once, and `fuser` insists on seeing it. So the request is saved, and
//! every process plays it to `fuser` over a socket pair before swapping in the real device.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Config, Filesystem, INodeNo, KernelConfig, Request, SessionACL};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::adapter::{Adapter, negotiate};
use super::pacer::Pacer;
use crate::os::sys;
use crate::shell::{Invalidations, Shell, Stale};
use crate::{Context, Error, Result};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// What the kernel and the first daemon agreed on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handshake {
    request: Vec<u8>,
    reply: Vec<u8>,
    acls: bool,
}

impl Handshake {
    /// Answers the kernel's INIT on a device that was just mounted.
    pub fn with_kernel(device: &OwnedFd, acls: bool) -> Result<Self> {
        let mut request = vec![0; 1 << 16];
        let length = rustix::io::read(device, &mut request).context(|| "the kernel sent no FUSE greeting")?;
        request.truncate(length);
        let (_, reply) = play(&request, Negotiator { acls }, 1)?;
        rustix::io::write(device, &reply).context(|| "the kernel refused the FUSE greeting")?;
        Ok(Self { request, reply, acls })
    }

    /// Checks that this binary would have agreed on the same.
    pub fn check(&self) -> Result<()> {
        if play(&self.request, Negotiator { acls: self.acls }, 1)?.1 != self.reply {
            return Err(Error::new("it needs other FUSE capabilities than this mount has"));
        }
        Ok(())
    }
}

struct Negotiator {
    acls: bool,
}

impl Filesystem for Negotiator {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        negotiate(config, self.acls);
        Ok(())
    }
}

fn play<F: Filesystem>(request: &[u8], filesystem: F, workers: usize) -> Result<(fuser::Session<F>, Vec<u8>)> {
    // fuser trusts the length that a request states, and panics if that is less than its header.
    if request.first_chunk().map(|&length| u32::from_ne_bytes(length) as usize) != Some(request.len()) {
        return Err(Error::new("the FUSE greeting is malformed"));
    }
    let (ours, theirs) = UnixDatagram::pair()?;
    ours.send(request)?;
    // Should fuser want a second message, this empty one makes it fail rather than wait.
    ours.send(&[])?;
    let mut config = Config::default();
    config.n_threads = Some(workers);
    // The kernel already keeps other users out, unless the mount allows them.
    let session = fuser::Session::from_fd(filesystem, theirs.into(), SessionACL::All, config)
        .context(|| "the FUSE handshake failed")?;
    let mut reply = vec![0; 4096];
    let length = ours.recv(&mut reply)?;
    reply.truncate(length);
    Ok((session, reply))
}

pub struct Session {
    device: Arc<OwnedFd>,
    pacer: Arc<Pacer>,
    invalidations: Invalidations,
    /// Held while the kernel is being told something, which may wait for a request.
    notifying: Arc<Mutex<()>>,
}

impl Session {
    /// Starts serving. `on_unmount` runs once the mount is gone and the last request is answered.
    pub fn start(
        device: OwnedFd,
        handshake: &Handshake,
        shell: Arc<dyn Shell>,
        invalidations: Invalidations,
        on_unmount: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let device = Arc::new(device);
        let pacer = Arc::new(Pacer::new(device.clone()));
        let adapter = Adapter {
            shell: shell.clone(),
            pacer: pacer.clone(),
            invalidations: invalidations.clone(),
            acls: handshake.acls,
        };
        let (session, _) = play(&handshake.request, adapter, pacer.workers())?;
        sys::redirect(session.as_fd(), device.as_fd())?;
        let this = Self { device, pacer, invalidations, notifying: Arc::default() };

        let (notifier, queue, notifying) = (session.notifier(), this.invalidations.clone(), this.notifying.clone());
        queue.attach();
        crate::spawn("fuse", move || {
            if let Err(error) = session.run() {
                tracing::error!("the FUSE session failed: {error}");
            }
            on_unmount();
        })?;
        crate::spawn("notifier", move || {
            queue.deliver_forever(|stale| {
                let _notifying = notifying.lock();
                // This fails only when the kernel has nothing cached.
                let _ = match stale {
                    Stale::Node(node) => {
                        shell.invalidate(*node);
                        notifier.inval_inode(INodeNo(node.0), 0, 0)
                    }
                    Stale::Bytes(node, range) => {
                        notifier.inval_inode(INodeNo(node.0), range.start as i64, (range.end - range.start) as i64)
                    }
                    Stale::Entry(dir, name) => notifier.inval_entry(INodeNo(dir.0), OsStr::from_bytes(name)),
                };
            });
        })?;
        Ok(this)
    }

    pub fn device(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }

    pub fn requests(&self) -> std::collections::BTreeMap<&'static str, u64> {
        self.pacer.requests()
    }

    /// Runs `work` while no request is being served. New ones wait in the kernel.
    pub fn drained<T>(&self, mountpoint: PathBuf, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.invalidations.wait();
        let _notifying = self.notifying.lock();
        self.pacer.start_draining();
        let pacer = self.pacer.clone();
        // A worker asleep in `read` parks only after a request, so send some. One that no worker
        // takes is still in the kernel's queue, where `exec` can cancel it.
        let nudger =
            crate::spawn("nudge", move || while pacer.needs_nudge() && rustix::fs::statfs(&mountpoint).is_ok() {});
        let result = nudger.and_then(|_| match self.pacer.wait_drained(DRAIN_TIMEOUT) {
            true => work(),
            false => Err(Error::new("a request in progress did not finish within 30 seconds")),
        });
        self.pacer.release();
        result
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_greeting_that_misstates_its_length_is_refused() {
        let handshake = super::Handshake { request: vec![0; 44], reply: Vec::new(), acls: false };
        assert!(handshake.check().unwrap_err().message.contains("malformed"));
    }
}
