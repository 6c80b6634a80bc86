//! How a mount or a recorded directory is doing.

use std::path::Path;

use serde::Serialize;

use super::invocation::Invocation;
use super::mounts::Mount;
use super::recorded::{Mounting, Recorded};
use crate::Result;
use crate::daemon::{DaemonStatus, Mode};
use crate::git::GitStatus;
use crate::record::RecordingStatus;
use crate::workspace::WorkspaceStatus;

/// It serialises to the JSON of `everfs status`.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum Status {
    Recording(DaemonStatus<RecordingStatus>),
    Git(DaemonStatus<GitStatus>),
    Workspace(DaemonStatus<WorkspaceStatus>),
    Unmounted(UnmountedStatus),
}

/// A recorded directory that has no daemon. The first fields stand where a daemon's would.
#[derive(Debug, Serialize)]
pub struct UnmountedStatus {
    mode: Mode,
    mounted: bool,
    pid: Option<u32>,
    upgrades: u64,
    restarts: u64,
    #[serde(flatten)]
    details: RecordingStatus,
}

pub fn status(invocation: &Invocation, path: Option<&Path>) -> Result<Status> {
    let path = invocation.resolve_or_here(path)?;
    if let Some(mount) = Mount::live_holding(&path)? {
        return of_mount(&mount);
    }
    let recorded = Recorded::find(invocation, &path)?;
    let warnings = match &recorded.mounting {
        Mounting::Live(mount) => return of_mount(mount),
        Mounting::Dead => {
            vec!["its daemon has died and left a dead mount; `everfs mount` or `everfs unmount` clears it".into()]
        }
        Mounting::Unmounted => Vec::new(),
    };
    let details = RecordingStatus { warnings, ..RecordingStatus::of_store(&recorded.store, recorded.history()?.seq)? };
    Ok(Status::Unmounted(UnmountedStatus {
        mode: Mode::Record,
        mounted: false,
        pid: None,
        upgrades: 0,
        restarts: 0,
        details,
    }))
}

fn of_mount(mount: &Mount) -> Result<Status> {
    Ok(match mount.client.mode()? {
        Mode::Record => Status::Recording(mount.client.status()?),
        Mode::Git => Status::Git(mount.client.status()?),
        Mode::Workspace => Status::Workspace(mount.client.status()?),
    })
}
