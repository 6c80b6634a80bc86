//! What a shell should do or say before its next prompt.
//!
//! This runs at every prompt, so it reads the mount table and a few small files, and asks no daemon.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::mounts::Mount;
use super::remembered::MountChoices;
use super::systemd::LoginUnit;
use crate::os::mount_table::{self, FileId, Mounted};
use crate::os::{paths, probe};
use crate::store::registry;
use crate::{Result, text};

/// The longest that a mount which does not answer can hold up a prompt.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct PromptAdvice {
    /// The shell's path now leads to another directory than the one it is in, and that one can be entered.
    pub should_reenter: bool,
    /// The enabled directory that the shell is in, if it is not being recorded. Safe for a terminal.
    pub unrecorded: Option<String>,
}

/// For a shell that has this process's working directory, and knows it as `shell_path`. What goes
/// wrong is no matter for a prompt, and gives no advice.
pub(crate) fn advise(shell_path: &Path) -> PromptAdvice {
    probe::within(PATIENCE, || look(shell_path).unwrap_or_default()).unwrap_or_default()
}

fn look(shell_path: &Path) -> Result<PromptAdvice> {
    let mounts = mount_table::mounts()?;
    let standing_on = FileId::at(rustix::fs::CWD, "".as_ref()).map(|dir| dir.device);
    let is_its_mount = |mount: &Mounted| Some(mount.device) == standing_on;
    let is_covered = |path: &Path| mount_table::innermost(&mounts, path).is_some_and(|mount| mount.is_everfs);

    let path: PathBuf;
    let is_stale;
    if let Ok(current) = std::env::current_dir() {
        path = current;
        is_stale = is_covered(&path) && !mount_table::innermost(&mounts, &path).is_some_and(is_its_mount);
    } else {
        // The directory was deleted, or its mount was detached.
        path = paths::resolve(shell_path)?;
        is_stale = is_covered(&path) || !mounts.iter().any(is_its_mount);
    }
    let should_reenter = is_stale && can_be_entered(shell_path);
    Ok(PromptAdvice { should_reenter, unrecorded: unrecorded_around(&path)?.map(|dir| text::path(&dir)) })
}

/// `statfs` always reaches the daemon, so the shell's own `cd` will not be the first to find it stuck.
fn can_be_entered(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok() && std::env::set_current_dir(path).is_ok()
}

fn unrecorded_around(path: &Path) -> Result<Option<PathBuf>> {
    let Some(unit) = LoginUnit::enabled()?.into_iter().rfind(|unit| path.starts_with(&unit.dir)) else {
        return Ok(None);
    };
    let choices = MountChoices::remembered_in(&registry::store_for(&unit.dir)?).unwrap_or_default();
    let places = [unit.dir.as_path(), choices.mountpoint_of(&unit.dir)];
    let is_recorded = Mount::all()?.iter().any(|mount| places.contains(&&*mount.mountpoint) && !mount.is_dead());
    Ok(if is_recorded { None } else { Some(unit.dir) })
}
