//! Recording directories at every login.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::invocation::{Invocation, Notice};
use super::mount::{self, OnClaims};
use super::systemd::{LoginUnit, UserManager};
use super::{mounts, unmount};
use crate::os::confine;
use crate::{Context, Error, ErrorKind, Result, json, text};

/// How a directory stands after one of these operations. It serialises to their JSON.
#[derive(Debug, Serialize)]
pub(crate) struct LoginStatus {
    #[serde(flatten, with = "json::dir")]
    pub dir: PathBuf,
    pub enabled: bool,
    pub mounted: bool,
    pub unit: String,
}

/// Records a directory now, and at every login. Without `dir`, it is the one that `mount` would take.
pub(crate) fn enable(invocation: &Invocation, dir: Option<&Path>) -> Result<LoginStatus> {
    confine::require_unconfined()?;
    let dir = mount::chosen_directory(invocation, dir)?;
    let is_recorded = mount::recording_of(&dir)?.is_some();
    if !is_recorded {
        // What the unit has to say goes only to the journal.
        mount::make_way(invocation, &dir)?;
        dir.read_dir().cannot("open", &dir)?;
        mount::check_claims(invocation, &dir, OnClaims::Refuse)?;
    }
    let earlier = units_of(&dir)?;
    let unit = LoginUnit::new(&dir);
    unit.install()?;

    let manager = UserManager::find();
    let started = match &manager {
        Some(manager) if is_recorded => manager.reload(),
        Some(manager) => manager.reload().and_then(|()| start(invocation, manager, &unit)),
        None if is_recorded => Ok(()),
        None => mount::in_child_process(&dir),
    };
    if started.is_err() && !earlier.iter().any(|other| other.name == unit.name) {
        unit.disable()?;
        retire(&unit)?;
    }
    started?;
    // Two units would race for one directory.
    for other in earlier.iter().filter(|other| other.name != unit.name) {
        other.disable()?;
    }
    if manager.is_none() {
        return Err(no_systemd(&dir));
    }
    Ok(LoginStatus { dir, enabled: true, mounted: true, unit: unit.name })
}

fn no_systemd(dir: &Path) -> Error {
    let message = format!(
        "{} is being recorded and is enabled, but this session has no systemd to mount it at login",
        text::path(dir)
    );
    Error::of(ErrorKind::System, message).hint("put `everfs mount --all` in ~/.profile")
}

fn start(invocation: &Invocation, manager: &UserManager, unit: &LoginUnit) -> Result<()> {
    manager.start(unit)?;
    mount::advise(invocation, &unit.dir)
}

fn units_of(dir: &Path) -> Result<Vec<LoginUnit>> {
    Ok(LoginUnit::enabled()?.into_iter().filter(|unit| unit.dir == dir).collect())
}

/// Removes a unit that serves no mount. Stopping it ends its attempts to start again.
fn retire(unit: &LoginUnit) -> Result<()> {
    let Some(manager) = UserManager::find() else { return unit.remove_file() };
    // It may never have been loaded.
    let _ = manager.stop(unit);
    unit.remove_file()?;
    manager.reload()
}

/// Stops mounting a directory at login, and unmounts it unless it is in use. Without `dir`, it is
/// the enabled one that the invocation stands in.
pub(crate) fn disable(invocation: &Invocation, dir: Option<&Path>) -> Result<LoginStatus> {
    confine::require_unconfined()?;
    let dir = match dir {
        Some(dir) => mounts::resolve_impatiently(invocation, Some(dir))?,
        None => {
            let here = mount::chosen_directory(invocation, None)?;
            let around = LoginUnit::enabled()?.into_iter().rfind(|unit| here.starts_with(&unit.dir));
            around.map_or(here, |unit| unit.dir)
        }
    };
    let units = units_of(&dir)?;
    let Some(first) = units.first() else {
        return Err(Error::of(ErrorKind::NotFound, format!("{} is not enabled", text::path(&dir)))
            .hint("`everfs list` shows which directories are, and `everfs unmount` ends a mount"));
    };
    // First, so that a daemon that does not answer leaves everything as it was.
    let recording = mount::recording_of(&dir)?;
    if let Some(mount) = &recording {
        mount.impatient().client.mode()?;
    }
    for unit in &units {
        unit.disable()?;
    }
    // Stopping the unit would take the mount from under the programs in it.
    if let Some(mount) = recording {
        match unmount::end(invocation, &mount) {
            Err(error) if error.kind == ErrorKind::InUse => {
                invocation.notify(Notice::StaysMounted(error));
                return Ok(LoginStatus { dir, enabled: false, mounted: true, unit: first.name.clone() });
            }
            ended => ended.context(|| format!("{} will not be mounted at login", text::path(&dir)))?,
        }
    }
    for unit in &units {
        retire(unit)?;
    }
    Ok(LoginStatus { dir, enabled: false, mounted: false, unit: first.name.clone() })
}

pub(crate) enum MountOutcome {
    Started,
    AlreadyRecording,
    Failed(Error),
}

/// Mounts every enabled directory, and tells `visit` of each. One that fails does not stop the others.
pub(crate) fn mount_all(
    invocation: &Invocation,
    mut visit: impl FnMut(&Path, MountOutcome) -> Result<()>,
) -> Result<()> {
    let mut units = LoginUnit::enabled()?;
    units.dedup_by(|a, b| a.dir == b.dir);
    for unit in units {
        let outcome = mount_enabled(invocation, &unit).unwrap_or_else(MountOutcome::Failed);
        visit(&unit.dir, outcome)?;
    }
    Ok(())
}

fn mount_enabled(invocation: &Invocation, unit: &LoginUnit) -> Result<MountOutcome> {
    if let Some(mount) = mount::recording_of(&unit.dir)? {
        if mount.has_left(&unit.dir) {
            let message = format!(
                "{} has been moved, so a login will not mount it; for now it is mounted at {}",
                text::path(&unit.dir),
                text::path(&mount.mountpoint)
            );
            return Err(Error::of(ErrorKind::NotFound, message).hint("disable the old path, and enable the new one"));
        }
        return Ok(MountOutcome::AlreadyRecording);
    }
    match UserManager::find() {
        Some(manager) => start(invocation, &manager, unit)?,
        None => mount::in_child_process(&unit.dir)?,
    }
    Ok(MountOutcome::Started)
}
