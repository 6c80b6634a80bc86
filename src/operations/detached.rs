//! A daemon that still has its store although its mount is gone from the mount table, as after
//! `umount -l` or SIGTERM with a program inside.

use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;

use super::mounts::Mount;
use crate::os::holders;
use crate::os::processes::{ProcessId, Program};
use crate::store::Store;
use crate::{Error, ErrorKind, Result, text};

/// Longer than a daemon that has been told to end goes on serving.
pub(super) const ENDING_PATIENCE: Duration = Duration::from_secs(6);

pub(super) struct DetachedDaemon {
    pid: ProcessId,
    /// The programs that keep it, as far as they can be seen.
    pub users: Vec<Program>,
}

impl DetachedDaemon {
    pub(super) fn of_store(store: &Path) -> Result<Option<Self>> {
        if !is_locked(store, Duration::ZERO) || Mount::recording_into(store)?.is_some() {
            return Ok(None);
        }
        let is_its_daemon =
            |pid: &ProcessId| pid.has_locked(store) && pid.fuse_descriptor().is_some() && !pid.is_keeper();
        Ok(ProcessId::others().find(is_its_daemon).map(|pid| Self { pid, users: holders::served_by(pid) }))
    }

    pub(super) fn as_error(&self, store: &Path) -> Error {
        let pid = self.pid;
        let mut message =
            format!("the store {} is in use by the daemon of a detached mount, pid {pid}", text::path(store));
        if !self.users.is_empty() {
            message += &format!(", which still serves {}", holders::listed(&self.users));
        }
        let hint = format!("it ends when no program is left in that mount; `kill {pid}` ends it within seconds");
        Error { errno: Some(Errno::WOULDBLOCK.raw_os_error()), ..Error::of(ErrorKind::InUse, message).hint(hint) }
    }
}

/// Gives a detached daemon that has `store` the time to end, and fails if it does not.
pub(super) fn await_end(store: &Path) -> Result<()> {
    if DetachedDaemon::of_store(store)?.is_some() && is_locked(store, ENDING_PATIENCE) {
        return refuse(store);
    }
    Ok(())
}

/// Fails if a detached daemon has `store`.
pub(super) fn refuse(store: &Path) -> Result<()> {
    match DetachedDaemon::of_store(store)? {
        Some(daemon) => Err(daemon.as_error(store)),
        None => Ok(()),
    }
}

fn is_locked(store: &Path, patience: Duration) -> bool {
    Store::open_patiently(store, patience).is_err_and(|error| error.is(Errno::WOULDBLOCK))
}
