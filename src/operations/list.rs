//! Every mount and every recorded directory of this user.

use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::mounts::Mount;
use super::systemd::LoginUnit;
use crate::Result;
pub(crate) use crate::daemon::Mode;
use crate::store::{Config, registry};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Mounted,
    /// Its daemon was killed, and the mount is still there.
    Dead,
    /// Its daemon is alive, and does not answer.
    Stuck,
    Unmounted,
    /// There is a history, and no directory.
    Missing,
}

impl Presence {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Mounted => "mounted",
            Self::Dead => "dead",
            Self::Stuck => "stuck",
            Self::Unmounted => "unmounted",
            Self::Missing => "missing",
        }
    }
}

#[derive(Debug)]
pub(crate) struct Listed {
    /// `None` when there is no daemon to ask.
    pub mode: Option<Mode>,
    pub presence: Presence,
    pub path: PathBuf,
    pub store: Option<PathBuf>,
    /// Whether it is mounted at login.
    pub enabled: bool,
}

/// Mounts first, and then the recorded directories that are not mounted.
pub(crate) fn list() -> Result<Vec<Listed>> {
    let mut stores = registry::all()?;
    stores.retain(|(store, _)| !registry::is_draft(store));
    let units = LoginUnit::enabled()?;
    let is_enabled = |dir: &Path| units.iter().any(|unit| unit.dir == dir);
    let mut listed = Vec::new();
    for mount in Mount::all()? {
        let mut one = ask(&mount.impatient());
        let is_its_own = |(store, config): &(PathBuf, Config)| match &one.store {
            Some(its) => its == store,
            None if one.presence == Presence::Mounted => false,
            None => config.dir == mount.mountpoint || mount.daemon().is_some_and(|daemon| daemon.has_locked(store)),
        };
        if let Some(index) = stores.iter().position(is_its_own) {
            let (store, config) = stores.remove(index);
            one.mode = Some(Mode::Record);
            one.store = Some(store);
            one.enabled = is_enabled(if mount.has_left(&config.dir) { &mount.mountpoint } else { &config.dir });
        }
        listed.push(one);
    }
    for (store, config) in stores {
        let presence = if config.dir.is_dir() { Presence::Unmounted } else { Presence::Missing };
        let enabled = is_enabled(&config.dir);
        listed.push(Listed { mode: Some(Mode::Record), presence, path: config.dir, store: Some(store), enabled });
    }
    Ok(listed)
}

/// As much as the mount itself can say.
fn ask(mount: &Mount) -> Listed {
    let mut listed =
        Listed { mode: None, presence: Presence::Mounted, path: mount.mountpoint.clone(), store: None, enabled: false };
    if mount.is_dead() {
        listed.presence = Presence::Dead;
        return listed;
    }
    match mount.store() {
        Ok(store) => {
            listed.mode = Some(Mode::Record);
            listed.store = Some(store);
        }
        Err(error) if error.is(Errno::TIMEDOUT) => listed.presence = Presence::Stuck,
        Err(_) => listed.mode = mount.client.mode().ok(),
    }
    listed
}
