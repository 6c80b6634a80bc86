//! Every mount and every recorded directory of this user.

use std::path::PathBuf;

use super::mounts::Mount;
use crate::Result;
pub use crate::daemon::Mode;
use crate::store::registry;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Mounted,
    /// Its daemon was killed, and the mount is still there.
    Dead,
    Unmounted,
    /// There is a history, and no directory.
    Missing,
}

impl Presence {
    pub fn name(self) -> &'static str {
        match self {
            Self::Mounted => "mounted",
            Self::Dead => "dead",
            Self::Unmounted => "unmounted",
            Self::Missing => "missing",
        }
    }
}

#[derive(Debug)]
pub struct Listed {
    /// `None` when there is no daemon to ask.
    pub mode: Option<Mode>,
    pub presence: Presence,
    pub path: PathBuf,
    pub store: Option<PathBuf>,
}

/// Mounts first, and then the recorded directories that are not mounted.
pub fn list() -> Result<Vec<Listed>> {
    let mut stores = registry::all()?;
    let mut listed = Vec::new();
    for mount in Mount::all()? {
        let presence = if mount.is_dead() { Presence::Dead } else { Presence::Mounted };
        let store = if presence == Presence::Dead {
            stores.iter().find(|(_, config)| config.dir == mount.mountpoint).map(|(store, _)| store.clone())
        } else {
            mount.store().ok()
        };
        stores.retain(|(known, _)| Some(known) != store.as_ref());
        let mode = if store.is_some() { Some(Mode::Record) } else { mount.client.mode().ok() };
        listed.push(Listed { mode, presence, path: mount.mountpoint, store });
    }
    for (store, config) in stores {
        let presence = if config.dir.is_dir() { Presence::Unmounted } else { Presence::Missing };
        listed.push(Listed { mode: Some(Mode::Record), presence, path: config.dir, store: Some(store) });
    }
    Ok(listed)
}
