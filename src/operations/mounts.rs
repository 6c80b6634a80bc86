//! The everfs mounts of this machine, and making room for a new one.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;

use super::invocation::{Invocation, Notice};
use crate::daemon::Client;
use crate::opcode::RunId;
use crate::os::mount_table::{self, Mounted};
use crate::os::processes::{self, ProcessId};
use crate::os::{paths, probe};
use crate::record::{Location, RecordingRequest};
use crate::{Context, Error, ErrorKind, Result, fuse, text};

/// How long a mount may take over a look at a path, where the command must not hang.
const PATH_PATIENCE: Duration = Duration::from_secs(2);

/// An everfs mount, whose daemon may have died.
#[derive(Clone)]
pub(super) struct Mount {
    pub mountpoint: PathBuf,
    pub client: Client,
    pub listing: Mounted,
}

impl Mount {
    pub(super) fn all() -> Result<Vec<Self>> {
        let ours = fuse::mounts()?.into_iter().filter(|mount| mount.is_everfs);
        Ok(ours.map(Self::listed_as).collect())
    }

    fn listed_as(listing: Mounted) -> Self {
        Self { mountpoint: listing.mountpoint.clone(), client: Client::new(listing.source.clone()), listing }
    }

    /// The innermost mount that holds the absolute `path`.
    pub(super) fn holding(path: &Path) -> Result<Option<Self>> {
        let holders = Self::all()?.into_iter().filter(|mount| path.starts_with(&mount.mountpoint));
        Ok(holders.max_by_key(|mount| mount.mountpoint.as_os_str().len()))
    }

    /// As [`Self::holding`], unless its daemon has died.
    pub(super) fn live_holding(path: &Path) -> Result<Option<Self>> {
        Ok(Self::holding(path)?.filter(|mount| !mount.is_dead()))
    }

    pub(super) fn require(path: &Path) -> Result<Self> {
        Self::holding(path)?.ok_or_else(|| {
            Error::of(ErrorKind::NotFound, format!("{} is not in an everfs mount", text::path(path)))
                .hint("`everfs list` shows the mounts")
        })
    }

    /// The live mount that records into `store`.
    pub(super) fn recording_into(store: &Path) -> Result<Option<Self>> {
        let mounts = Self::all()?;
        // Its daemon has the store's lock, which shows even if it is stuck, and spares asking the others.
        let has_the_lock = |mount: &&Self| mount.daemon().is_some_and(|daemon| daemon.has_locked(store));
        let says_so = |mount: &&Self| mount.impatient().store().is_ok_and(|its| its == store);
        let mut unseen = mounts.iter().filter(|mount| mount.daemon().is_none());
        Ok(mounts.iter().find(has_the_lock).or_else(|| unseen.find(says_so)).cloned())
    }

    /// The same mount, whose requests fail unless the daemon answers within seconds.
    pub(super) fn impatient(&self) -> Self {
        Self { client: self.client.impatient(), ..self.clone() }
    }

    pub(super) fn daemon(&self) -> Option<ProcessId> {
        ProcessId::of_daemon(&self.client.socket)
    }

    /// Whether `dir`, which this mount began to record, is gone from that path, as when a directory
    /// above it has been renamed.
    pub(super) fn has_left(&self, dir: &Path) -> bool {
        self.mountpoint != dir && !dir.exists()
    }

    /// One that is merely stuck is not dead.
    pub(super) fn is_dead(&self) -> bool {
        let is_cut_off = || matches!(rustix::fs::statfs(&self.mountpoint), Err(Errno::NOTCONN | Errno::CONNABORTED));
        self.daemon().is_none() && probe::within(PATH_PATIENCE, is_cut_off).unwrap_or(false)
    }

    /// Fails unless it is a live recording mount.
    pub(super) fn store(&self) -> Result<PathBuf> {
        let location: Location = self.client.service(&RecordingRequest::Locate)?;
        Ok(location.store)
    }

    /// Makes the kernel send the stores to mappings that it still holds.
    pub(super) fn flush_mappings(&self) {
        if let Ok(root) = File::open(&self.mountpoint) {
            let _ = rustix::fs::syncfs(root);
        }
        // `syncfs` starts those writes, but does not wait for them on every kernel.
        for path in processes::mapped_files(&self.mountpoint) {
            if let Ok(file) = File::open(path) {
                let _ = file.sync_data();
            }
        }
    }
}

/// As [`Invocation::resolve_or_here`], but no symlink is followed in a mount that does not answer.
pub(super) fn resolve_impatiently(invocation: &Invocation, path: Option<&Path>) -> Result<PathBuf> {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct ResolvedPath(#[serde(with = "text::any_path")] PathBuf);

    if let Some(resolved) = probe::within(PATH_PATIENCE, || invocation.resolve_or_here(path).map(ResolvedPath)) {
        return Ok(resolved?.0);
    }
    let mounts = Mount::all()?;
    let is_outside = |path: &Path| !mounts.iter().any(|mount| path.starts_with(&mount.mountpoint));
    paths::resolve_where(&invocation.as_written(path), is_outside)
}

/// Where other filesystems are mounted inside `dir`.
pub(super) fn inside(dir: &Path) -> Result<Vec<PathBuf>> {
    let mountpoints = mount_table::mounts()?.into_iter().map(|mount| mount.mountpoint);
    Ok(mountpoints.filter(|mountpoint| mountpoint.starts_with(dir) && mountpoint != dir).collect())
}

/// Clears what a killed daemon left at `mountpoint`, and refuses if a live mount is there.
pub(super) fn clear(invocation: &Invocation, mountpoint: &Path) -> Result<()> {
    while let Some(mount) = Mount::holding(mountpoint)?.filter(|mount| mount.mountpoint == mountpoint) {
        if !mount.is_dead() {
            return Err(Error::of(ErrorKind::InUse, format!("{} is already mounted", text::path(mountpoint)))
                .hint("`everfs status` describes the mount, and `everfs unmount` ends it"));
        }
        // No path leads through a dead mount, so these cannot be kept, nor even unmounted first.
        let cut_off = inside(mountpoint)?;
        fuse::unmount(mountpoint, true)?;
        invocation.notify(Notice::ClearedDeadMount(mountpoint.into()));
        for inner in cut_off {
            invocation.notify(Notice::InnerMountDetached(inner));
        }
    }
    Ok(())
}

/// Makes sure that `mountpoint` is an empty directory, so that the mount hides nothing.
pub(super) fn prepare_empty(invocation: &Invocation, mountpoint: &Path) -> Result<()> {
    clear(invocation, mountpoint)?;
    std::fs::create_dir_all(mountpoint).cannot("create the mountpoint", mountpoint)?;
    if std::fs::read_dir(mountpoint).cannot("read", mountpoint)?.next().is_some() {
        return Err(Error::of(ErrorKind::Invalid, format!("the mountpoint {} is not empty", text::path(mountpoint)))
            .hint("choose an empty or new directory"));
    }
    Ok(())
}

/// What another mount holds must not be taken for part of `dir`, and so be recorded or deleted.
pub(super) fn refuse_inner_mounts(dir: &Path) -> Result<()> {
    let Some(inner) = inside(dir)?.into_iter().next() else { return Ok(()) };
    let message = format!("{} holds another mount, at {}", text::path(dir), text::path(&inner));
    Err(Error::of(ErrorKind::Invalid, message).hint("mounts do not nest: unmount that one first"))
}

/// For an undo that finds nothing to do in `dir`: what the run did may lie in a mount inside it.
pub(super) fn refuse_empty_undo(dir: &Path, run: RunId) -> Result<()> {
    let Some(inner) = inside(dir)?.into_iter().next() else { return Ok(()) };
    let message = format!("nothing was undone, and run {run} does not cover the mount at {}", text::path(&inner));
    Err(Error::of(ErrorKind::Invalid, message).hint("what is changed in another mount has no history here"))
}

pub(super) fn refuse_outer_mount(dir: &Path) -> Result<()> {
    let Some(outer) = Mount::holding(dir)? else { return Ok(()) };
    let message = format!("{} is inside the everfs mount at {}", text::path(dir), text::path(&outer.mountpoint));
    Err(Error::of(ErrorKind::Invalid, message).hint("mounts do not nest: use that one, or unmount it first"))
}
