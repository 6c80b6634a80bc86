//! How a mount or a recorded directory is doing.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;
use serde::Serialize;

use super::detached::DetachedDaemon;
use super::invocation::Invocation;
use super::mounts::{self, Mount};
use super::recorded::{Mounting, Recorded};
pub(crate) use crate::daemon::DaemonStatus;
use crate::daemon::Mode;
use crate::git::GitStatus;
use crate::os::holders::{self, Holder};
use crate::os::processes::{ProcessId, Program};
pub(crate) use crate::record::RecordingStatus;
use crate::store::{Head, Store};
use crate::workspace::WorkspaceStatus;
use crate::{Error, ErrorKind, Result, json};

/// How long to wait for a command that has the store of an unmounted directory.
const STORE_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Status {
    Recording(DaemonStatus<RecordingStatus>),
    Git(DaemonStatus<GitStatus>),
    Workspace(DaemonStatus<WorkspaceStatus>),
    Unmounted(UnmountedStatus),
    Unanswered(UnansweredStatus),
}

/// A recorded directory that has no daemon. The first fields stand where a daemon's would.
#[derive(Debug, Serialize)]
pub(crate) struct UnmountedStatus {
    mode: Mode,
    mounted: bool,
    pid: Option<u32>,
    upgrades: u64,
    restarts: u64,
    #[serde(flatten)]
    pub details: RecordingStatus,
}

/// A mount whose daemon gives no answer.
#[derive(Debug, Serialize)]
pub(crate) struct UnansweredStatus {
    mounted: bool,
    #[serde(flatten, with = "json::mountpoint")]
    pub mountpoint: PathBuf,
    pub pid: Option<ProcessId>,
    #[serde(flatten, with = "json::log")]
    pub log: PathBuf,
    #[serde(skip)]
    pub cause: Error,
}

/// It serialises to the JSON of `everfs status`.
#[derive(Debug, Serialize)]
pub(crate) struct StatusReply {
    #[serde(flatten)]
    pub status: Status,
    /// The programs that work in a recorded directory itself, and not through its mount.
    pub beneath: Vec<Program>,
    /// What would keep the mount from ending.
    pub holders: Vec<Holder>,
}

impl StatusReply {
    /// A warning, if a daemon serves the mount and nothing would replace it.
    pub(crate) fn missing_keeper(&self) -> Option<&'static str> {
        let keeper = match &self.status {
            Status::Recording(status) => status.keeper_pid,
            Status::Git(status) => status.keeper_pid,
            Status::Workspace(status) => status.keeper_pid,
            Status::Unmounted(_) | Status::Unanswered(_) => return None,
        };
        let warning =
            "the keeper is gone, so if the daemon dies the mount dies with it; `everfs upgrade` starts a new one";
        keeper.is_none().then_some(warning)
    }
}

/// It answers within seconds, whatever state a daemon is in.
pub(crate) fn status(invocation: &Invocation, path: Option<&Path>) -> Result<StatusReply> {
    let path = mounts::resolve_impatiently(invocation, path)?;
    if let Some(mount) = Mount::live_holding(&path)? {
        return with_programs(&mount);
    }
    let recorded = Recorded::find(invocation, &path)?;
    let mut warnings = match &recorded.mounting {
        Mounting::Live(mount) => return with_programs(mount),
        Mounting::Dead => {
            vec!["its daemon has died and left a dead mount; `everfs mount` or `everfs unmount` clears it".into()]
        }
        Mounting::Unmounted => Vec::new(),
    };
    recorded.waive_warning();
    let is_in_use =
        Store::open_patiently(&recorded.store, STORE_PATIENCE).is_err_and(|error| error.is(Errno::WOULDBLOCK));
    let seq = if is_in_use {
        if let Some(mount) = Mount::recording_into(&recorded.store)? {
            return with_programs(&mount);
        }
        warnings.push(match DetachedDaemon::of_store(&recorded.store)? {
            Some(daemon) => format!("{}, so seq may be behind", daemon.as_error(&recorded.store)),
            None => "a command, or a daemon that is starting or ending, has the store, so seq may be behind".into(),
        });
        Head::load(&recorded.store)?.seq
    } else {
        recorded.history()?.seq
    };
    let mut details = RecordingStatus::of_store(&recorded.store, seq)?;
    details.warnings.extend(warnings);
    let unmounted =
        UnmountedStatus { mode: Mode::Record, mounted: false, pid: None, upgrades: 0, restarts: 0, details };
    Ok(StatusReply { status: Status::Unmounted(unmounted), beneath: Vec::new(), holders: Vec::new() })
}

fn with_programs(mount: &Mount) -> Result<StatusReply> {
    let status = match of_mount(&mount.impatient()) {
        Err(cause) if cause.kind == ErrorKind::Daemon => Status::Unanswered(UnansweredStatus {
            mounted: true,
            mountpoint: mount.mountpoint.clone(),
            pid: mount.daemon(),
            log: mount.client.socket.with_extension("log"),
            cause,
        }),
        answered => answered?,
    };
    let beneath = match &status {
        Status::Recording(status) => holders::beneath(&status.details.dir)?,
        Status::Unanswered(_) => holders::beneath(&mount.mountpoint)?,
        Status::Git(_) | Status::Workspace(_) | Status::Unmounted(_) => Vec::new(),
    };
    Ok(StatusReply { status, beneath, holders: holders::of_mount(&mount.mountpoint)? })
}

fn of_mount(mount: &Mount) -> Result<Status> {
    Ok(match mount.client.mode()? {
        Mode::Record => Status::Recording(mount.client.status()?),
        Mode::Git => Status::Git(mount.client.status()?),
        Mode::Workspace => Status::Workspace(mount.client.status()?),
    })
}
