//! What the threads of a running daemon share.

use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use parking_lot::{Mutex, RwLock};

use super::service::Service;
use super::state::Identity;
use crate::fuse::{self, Session};
use crate::{Error, Result};

/// What the daemon's main thread has to act on.
pub(super) enum DaemonEvent {
    Upgrade { binary: Option<PathBuf>, client: Option<UnixStream> },
    Terminate,
    Unmounted,
}

pub(super) struct Running {
    pub identity: Identity,
    pub service: Arc<dyn Service>,
    pub session: Session,
    pub listener: Arc<UnixListener>,
    /// Commands hold it for reading, so an upgrade or an exit never cuts one short.
    pub commands: RwLock<()>,
    /// Clients that wait for the exit.
    pub waiting: Mutex<Vec<Arc<UnixStream>>>,
    pub upgrade_error: Mutex<Option<String>>,
    pub events: Sender<DaemonEvent>,
}

impl Running {
    /// Asked of the kernel each time, because a parent directory may have been renamed.
    pub(super) fn mountpoint(&self) -> Result<PathBuf> {
        let mount = fuse::mounts()?.into_iter().find(|mount| mount.source == self.identity.socket && mount.is_everfs);
        mount.map(|mount| mount.mountpoint).ok_or_else(|| Error::new("the mount has been detached"))
    }
}
