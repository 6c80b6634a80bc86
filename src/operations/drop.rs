//! Deleting the whole history of a directory.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::invocation::{Confirmation, Invocation};
use super::mounts::Mount;
use crate::os::confine;
use crate::store::{Store, registry};
use crate::workspace::Home;
use crate::{Error, ErrorKind, Result, disk, json, text};

/// How long to wait for a daemon that is just ending.
const PATIENCE: Duration = Duration::from_secs(2);

/// What goes, or has gone. It serialises to the JSON of `everfs drop`.
#[derive(Debug, Serialize)]
pub(crate) struct Dropped {
    #[serde(flatten, with = "json::dir")]
    pub dir: PathBuf,
    pub bytes: u64,
    /// The workspaces that stand on this history, and have only their own files without it. Their homes are
    /// named, because a workspace that is not mounted has no other name.
    pub workspaces: Vec<String>,
    /// What lay in the store's directory without being a part of it. It stays.
    pub left: Vec<String>,
}

impl Dropped {
    /// What the user is asked to agree to.
    pub(crate) fn consequence(&self) -> String {
        let dir = text::path(&self.dir);
        let mut said =
            format!("dropping {dir} deletes its whole history ({}), and cannot be undone", text::size(self.bytes));
        if !self.workspaces.is_empty() {
            said += &format!(
                "; these workspaces stand on it, and will have only their own files: {}",
                self.workspaces.join(", ")
            );
        }
        said
    }
}

/// Leaves the directory's files. `confirm` is asked once it is clear what would go.
pub(crate) fn drop_history(
    invocation: &Invocation,
    dir: &Path,
    confirm: impl FnOnce(&Dropped) -> Confirmation,
) -> Result<Dropped> {
    confine::require_unconfined()?;
    let dir = invocation.resolve(dir)?;
    if let Some(mount) = Mount::holding(&dir)? {
        return Err(is_mounted(&mount.mountpoint));
    }
    let mut stores = Vec::new();
    for path in registry::all_of(&dir)? {
        if let Some(mount) = Mount::recording_into(&path)? {
            return Err(is_mounted(&mount.mountpoint));
        }
        stores.push(Store::open_patiently(&path, PATIENCE)?);
    }
    if stores.is_empty() {
        return Err(Error::of(ErrorKind::NotFound, format!("{} has no history", text::path(&dir)))
            .hint("`everfs list` shows the recorded directories"));
    }
    let mut dropped = Dropped { dir, bytes: 0, workspaces: Vec::new(), left: Vec::new() };
    for store in &stores {
        dropped.bytes += disk::usage(&store.dir);
        dropped.workspaces.extend(workspaces_on(store)?);
    }
    if confirm(&dropped) == Confirmation::Missing {
        return Err(Error::of(ErrorKind::Unconfirmed, dropped.consequence()).hint("add --yes to go ahead"));
    }
    for store in stores {
        for path in registry::delete(store)? {
            dropped.bytes = dropped.bytes.saturating_sub(disk::usage(&path));
            dropped.left.push(text::path(&path));
        }
    }
    Ok(dropped)
}

/// Refuses if one of them is mounted.
fn workspaces_on(store: &Store) -> Result<Vec<String>> {
    let homes = Home::dirs_standing_on(&store.dir)?;
    for mount in Mount::all()? {
        if Home::of(&mount.mountpoint).is_ok_and(|home| homes.iter().any(|dir| home.is_kept_in(dir))) {
            let message = format!("the workspace at {} stands on this history", text::path(&mount.mountpoint));
            return Err(Error::of(ErrorKind::InUse, message)
                .hint("copy out or commit what you need of it, and `everfs unmount` it first"));
        }
    }
    Ok(homes.iter().map(|home| text::path(home)).collect())
}

fn is_mounted(mountpoint: &Path) -> Error {
    Error::of(ErrorKind::InUse, format!("{} is mounted", text::path(mountpoint))).hint("`everfs unmount` it first")
}
