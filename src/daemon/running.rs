//! What the threads of a running daemon share.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use parking_lot::{Mutex, RwLock};

use super::keeper::Keeper;
use super::service::Service;
use super::socket;
use super::state::Identity;
use super::unanswered::{Begun, UnansweredCommands};
use crate::fuse::{self, Session};
use crate::{Error, Result};

/// What the daemon's main thread has to act on.
pub(super) enum DaemonEvent {
    Upgrade { binary: Option<PathBuf>, client: Option<(UnixStream, Begun)> },
    Terminate,
    Unmounted,
}

pub(super) struct Running {
    pub keeper: Keeper,
    pub unanswered: UnansweredCommands,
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
    /// Makes the pid file and the log again if they have gone with their directory.
    pub(super) fn renew_runtime_files(&self) {
        let socket = &self.identity.socket;
        if socket.with_extension("pid").exists() || socket::write_pid_file(socket).is_err() {
            return;
        }
        let log_is_deleted = std::fs::metadata("/proc/self/fd/2").is_ok_and(|log| log.is_file() && log.nlink() == 0);
        if log_is_deleted && let Ok(log) = socket::open_log(socket) {
            let _ = socket::log_to(&log);
        }
    }

    /// Asked of the kernel each time, because a parent directory may have been renamed.
    pub(super) fn mountpoint(&self) -> Result<PathBuf> {
        let mount = fuse::mounts()?.into_iter().find(|mount| mount.source == self.identity.socket && mount.is_everfs);
        mount.map(|mount| mount.mountpoint).ok_or_else(|| Error::new("the mount has been detached"))
    }
}
