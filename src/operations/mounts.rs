//! The everfs mounts of this machine, and making room for a new one.

use std::fs::File;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::invocation::{Invocation, Notice};
use super::processes;
use crate::daemon::Client;
use crate::record::{Location, RecordingRequest};
use crate::{Context, Error, ErrorKind, Result, fuse, text};

/// An everfs mount, whose daemon may have died.
#[derive(Clone)]
pub(super) struct Mount {
    pub mountpoint: PathBuf,
    pub client: Client,
}

impl Mount {
    pub(super) fn all() -> Result<Vec<Self>> {
        let ours = fuse::mounts()?.into_iter().filter(|mount| mount.is_everfs);
        Ok(ours.map(|mount| Self { mountpoint: mount.mountpoint, client: Client { socket: mount.source } }).collect())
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
        Ok(Self::all()?.into_iter().find(|mount| mount.store().is_ok_and(|its| its == store)))
    }

    pub(super) fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.mountpoint), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Fails unless it is a live recording mount.
    pub(super) fn store(&self) -> Result<PathBuf> {
        let location: Location = self.client.service(&RecordingRequest::Locate)?;
        Ok(location.store)
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.flush_mappings();
        self.client.sync()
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

/// Clears what a killed daemon left at `mountpoint`, and refuses if a live mount is there.
pub(super) fn clear(invocation: &Invocation, mountpoint: &Path) -> Result<()> {
    while let Some(mount) = Mount::holding(mountpoint)?.filter(|mount| mount.mountpoint == mountpoint) {
        if !mount.is_dead() {
            return Err(Error::of(ErrorKind::InUse, format!("{} is already mounted", text::path(mountpoint)))
                .hint("`everfs status` describes the mount, and `everfs unmount` ends it"));
        }
        fuse::unmount(mountpoint, true)?;
        invocation.notify(Notice::ClearedDeadMount(mountpoint.into()));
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
    let mounts = fuse::mounts()?;
    let Some(inner) = mounts.iter().find(|mount| mount.mountpoint.starts_with(dir) && mount.mountpoint != dir) else {
        return Ok(());
    };
    let message = format!("{} holds another mount, at {}", text::path(dir), text::path(&inner.mountpoint));
    Err(Error::of(ErrorKind::Invalid, message).hint("mounts do not nest: unmount that one first"))
}

pub(super) fn refuse_outer_mount(dir: &Path) -> Result<()> {
    let Some(outer) = Mount::holding(dir)? else { return Ok(()) };
    let message = format!("{} is inside the everfs mount at {}", text::path(dir), text::path(&outer.mountpoint));
    Err(Error::of(ErrorKind::Invalid, message).hint("mounts do not nest: use that one, or unmount it first"))
}
