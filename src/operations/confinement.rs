//! What a confined run may write to, and the checks that all of it can be undone.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use super::invocation::{Invocation, Notice};
use super::mount;
use super::mounts::{self, Mount};
use super::recorded::Recorded;
use crate::backup::BackupSettings;
use crate::os::confine::{self, Protection};
use crate::os::{paths, probe, sys};
use crate::record::RecordingRequest;
use crate::store::registry;
use crate::{Context, Error, ErrorKind, Result, text};

const TRIAL_PATIENCE: Duration = Duration::from_secs(30);
const ALLOW_LESS: &str = "allow only the directories that the command needs";

pub(super) struct Confinement {
    writable: Vec<PathBuf>,
    protection: Protection,
    /// Dropping it removes the directory.
    temporary: TempDir,
}

impl Confinement {
    /// Fails unless this system can confine a command. `allowed` has the paths as the user gave them.
    pub(super) fn prepare(invocation: &Invocation, allowed: &[PathBuf]) -> Result<Self> {
        let temporary = tempfile::Builder::new()
            .prefix("everfs-run-")
            .permissions(private())
            .tempdir_in(temporary_place(invocation)?);
        let temporary = temporary.context(|| "cannot make a temporary directory")?;
        let mut writable = vec![paths::resolve(temporary.path())?];
        for path in allowed {
            let path = invocation.resolve(path)?;
            path.metadata().cannot("allow", &path).map_err(|error| error.hint("it has to exist; make it first"))?;
            refuse_stores(&path, &paths::data_home()?)?;
            writable.push(path);
        }
        let protection = match try_out(&writable, Protection::Whole) {
            Ok(()) => Protection::Whole,
            // The confinement around this one has done what can be done.
            Err(_) if confine::is_confined(std::process::id()) => Protection::LandlockAlone,
            Err(cause) => {
                try_out(&writable, Protection::LandlockAlone)?;
                invocation.notify(Notice::Warning(format!(
                    "the command can still change modes, owners, times and extended attributes anywhere ({cause})"
                )));
                Protection::LandlockAlone
            }
        };
        Ok(Self { writable, protection, temporary })
    }

    /// Adds the recorded directory.
    pub(super) fn admit(&mut self, mount: &Mount, store: &Path) -> Result<()> {
        let known: Result<()> = mount.client.service(&RecordingRequest::RefusesConfined);
        known.context(|| "its daemon would prune for a confined command")?;
        for inner in mounts::inside(&mount.mountpoint)? {
            if !self.writable.iter().any(|allowed| inner.starts_with(allowed)) {
                let message = format!("it could write to the mount at {}, which is not recorded", text::path(&inner));
                return Err(Error::of(ErrorKind::Invalid, message).hint("unmount that, or name it with --allow"));
            }
        }
        self.writable.push(mount.mountpoint.clone());
        let mut stores: Vec<PathBuf> = registry::all()?.into_iter().map(|(store, _)| store).collect();
        stores.push(store.into());
        for path in &self.writable {
            for store in &stores {
                refuse_stores(path, store)?;
            }
            refuse_backup(path, store)?;
        }
        try_out(&self.writable, self.protection)
    }

    pub(super) fn apply_to(&self, command: &mut Command, workdir: &Path) -> Result<()> {
        command.env("TMPDIR", &self.writable[0]);
        let writable = self.writable.clone();
        let protection = self.protection;
        let workdir = workdir.to_owned();
        Ok(sys::before_exec(command, move || {
            let as_io_error = |error: Error| std::io::Error::from_raw_os_error(error.errno.unwrap_or(nix::libc::EPERM));
            confine::enter(&writable, protection).map_err(as_io_error)?;
            // The directory that it is in has become read-only, and the writable one lies over that.
            std::env::set_current_dir(&workdir)
        })?)
    }

    /// For the process that has handed it to another by a fork.
    pub(super) fn leave_to_child(self) {
        let _ = self.temporary.keep();
    }
}

/// Not in the directory, where it would be recorded as the run's work.
fn temporary_place(invocation: &Invocation) -> Result<PathBuf> {
    let usual = paths::resolve(&std::env::temp_dir())?;
    let here = invocation.here()?;
    let top = match Recorded::search(invocation, &here)? {
        Some(recorded) => recorded.top,
        None => mount::directory_for_run(&here)?,
    };
    Ok(if usual.starts_with(top) { "/tmp".into() } else { usual })
}

fn private() -> std::fs::Permissions {
    std::os::unix::fs::PermissionsExt::from_mode(0o700)
}

fn refuse_stores(writable: &Path, stores: &Path) -> Result<()> {
    if !stores.starts_with(writable) && !writable.starts_with(stores) {
        return Ok(());
    }
    let message = format!("with {} it could alter the history in {}", text::path(writable), text::path(stores));
    Err(Error::of(ErrorKind::Invalid, message).hint(ALLOW_LESS))
}

/// A backup is lost along with its key.
fn refuse_backup(writable: &Path, store: &Path) -> Result<()> {
    let Ok(Some(backup)) = BackupSettings::load(store) else { return Ok(()) };
    if let Some(directory) = backup.place.directory() {
        refuse_stores(writable, directory)?;
    }
    if backup.key_file.starts_with(writable) {
        let key = text::path(&backup.key_file);
        let message = format!("with {} it could delete the backup's key {key}", text::path(writable));
        return Err(Error::of(ErrorKind::Invalid, message).hint(ALLOW_LESS));
    }
    Ok(())
}

/// Confinement cannot be taken back, and a failure halfway leaves a process of no use. So another process tries it.
fn try_out(writable: &[PathBuf], protection: Protection) -> Result<()> {
    let own_pid = std::process::id();
    let tried = probe::within(TRIAL_PATIENCE, || {
        if std::process::id() == own_pid {
            return Err(Error::new("cannot start a process"));
        }
        confine::enter(writable, protection)
    });
    tried.unwrap_or_else(|| Err(Error::new("the system did not let confinement be tried")))
}
