//! Starting a recording mount or a Git mount.
//!
//! An upgrade or a restart repeats the daemon's first command line, so these are also where a process
//! finds that it has been left a mount.

use std::os::fd::RawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::invocation::{Invocation, Notice};
use super::launch::{self, Attachment, Launch};
use super::{mounts, processes};
use crate::daemon::Inherited;
use crate::fuse::MountOptions;
pub use crate::git::Settings as GitSettings;
use crate::git::{self, GitMount, Repository};
use crate::record::{Recording, RecordingOptions};
use crate::{Error, ErrorKind, Result};

pub struct RecordRequest {
    pub dir: PathBuf,
    /// Where to mount, if not over the directory itself.
    pub mountpoint: Option<PathBuf>,
    pub store: Option<PathBuf>,
    pub channel: Option<String>,
    pub max_size: Option<u64>,
    pub suid: bool,
    pub dev: bool,
    pub launch: Launch,
}

pub enum RecordReply {
    /// The mount at this path is ready.
    Started(PathBuf),
    /// This process was the daemon, and the mount has ended.
    Ended,
}

/// Starts recording a directory. `progress` is called for each path that is looked at, with how
/// many more are known to be waiting. It is dropped when all have been.
pub fn record(invocation: &Invocation, request: RecordRequest, progress: impl Fn(usize)) -> Result<RecordReply> {
    if let Some(inherited) = Inherited::find(None, None)? {
        launch::resume::<Recording>(inherited)?;
        return Ok(RecordReply::Ended);
    }
    let dir = invocation.resolve(&request.dir)?;
    let options = RecordingOptions {
        mountpoint: invocation.resolve_optional(request.mountpoint.as_deref())?.filter(|path| *path != dir),
        store: invocation.resolve_optional(request.store.as_deref())?,
        channel: request.channel,
        max_size: request.max_size,
        quiet_ms: std::env::var("EVERFS_QUIET_MS").ok().and_then(|ms| ms.parse().ok()),
        dir,
    };
    mounts::clear(invocation, &options.dir)?;
    mounts::refuse_outer_mount(&options.dir)?;
    mounts::refuse_inner_mounts(&options.dir)?;
    let mut beneath = Vec::new();
    match &options.mountpoint {
        Some(mountpoint) => mounts::prepare_empty(invocation, mountpoint)?,
        None => beneath = processes::inside(&options.dir),
    }

    let mountpoint = options.mountpoint.as_ref().unwrap_or(&options.dir);
    let mount_options = MountOptions { suid: request.suid, dev: request.dev, ..MountOptions::default() };
    request.launch.start(mountpoint, mount_options, || {
        let recording = Recording::begin(&options, &progress)?;
        drop(progress);
        // Each program's own mask comes with its request. The store is private by its top directory.
        rustix::process::umask(rustix::fs::Mode::empty());
        for warning in recording.warnings() {
            invocation.notify(Notice::Warning(warning));
        }
        if !beneath.is_empty() {
            invocation.notify(Notice::ProgramsBeneath(beneath));
        }
        Ok(Arc::new(recording))
    })?;
    Ok(match request.launch.attachment {
        Attachment::Background => RecordReply::Started(mountpoint.clone()),
        Attachment::Foreground => RecordReply::Ended,
    })
}

pub struct GitRequest {
    pub repo: PathBuf,
    pub mountpoint: PathBuf,
    pub settings: GitSettings,
    pub ref_ttl: Duration,
    /// Offer `.upgrade`.
    pub upgrade_file: bool,
    /// Where upgrade state is passed, if not in memory.
    pub state_file: Option<PathBuf>,
    /// An inherited FUSE device to carry on with.
    pub takeover: Option<RawFd>,
    pub launch: Launch,
}

/// Mounts every commit of a repository.
pub fn git(invocation: &Invocation, request: GitRequest) -> Result<()> {
    if let Some(inherited) = Inherited::find(request.takeover, request.state_file.as_deref())? {
        return launch::resume::<GitMount>(inherited);
    }
    let repository = Repository::open(&invocation.resolve(&request.repo)?)?;
    let mountpoint = invocation.resolve(&request.mountpoint)?;
    let state_file = invocation.resolve_optional(request.state_file.as_deref())?.unwrap_or_default();
    repository.check_mountpoint(&mountpoint)?;
    if state_file.starts_with(&mountpoint) {
        return Err(
            Error::of(ErrorKind::Invalid, "the state file is inside the mountpoint").hint("choose a path outside it")
        );
    }
    mounts::prepare_empty(invocation, &mountpoint)?;

    let GitRequest { settings, ref_ttl, upgrade_file, launch, .. } = request;
    let options = git::GitOptions { repository, settings, ref_ttl, upgrade_file, state_file };
    let mount_options = MountOptions { read_only: !upgrade_file, ..MountOptions::default() };
    launch.start(&mountpoint, mount_options, || Ok(Arc::new(GitMount::open(options)?)))
}
