//! Finds the recorded directory that a command is about, mounted or not.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use everfs::beneath::Root;
use everfs::daemon::{Mode, Service};
use everfs::history::{History, Moments};
use everfs::maintain::Pipeline;
use everfs::opcode::{RelPath, Seq};
use everfs::os::paths;
use everfs::record::{Location, Recording, Request, serve_from_store};
use everfs::store::{Store, registry};
use everfs::{Context, Error, Result, text};
use rustix::io::Errno;
use serde::de::DeserializeOwned;

use super::target::{Mount, Place};

const PATIENCE: Duration = Duration::from_secs(30);

/// Who has the right to write a store.
pub enum Keeper {
    Daemon(Mount),
    Command(Store),
}

pub struct Recorded {
    store: PathBuf,
    /// The top directory, as the command's path led to it.
    pub top: PathBuf,
    pub mount: Option<Mount>,
    /// A killed daemon has left its mount on the directory.
    pub dead: bool,
}

/// The store that `mount` records into, if it is a live recording mount.
pub fn store_of(mount: &Mount) -> Option<PathBuf> {
    mount.client.service::<Location>(&Request::Locate).ok().map(|location| location.store)
}

fn mount_of(store: &Path) -> Result<Option<Mount>> {
    Ok(Mount::all()?.into_iter().find(|mount| store_of(mount).is_some_and(|its| its == store)))
}

impl Recorded {
    /// The one that holds the absolute `path`.
    pub fn find(path: &Path) -> Result<Self> {
        Self::search(path)?.ok_or_else(|| {
            Error::new(format!("{} is not in a recorded directory", text::path(path)))
                .hint("`everfs mount DIR` starts recording one, `everfs list` shows them, and -C DIR selects one")
        })
    }

    pub fn search(path: &Path) -> Result<Option<Self>> {
        if let Some(mount) = Mount::holding(path)? {
            let top = mount.mountpoint.clone();
            if mount.is_dead() {
                let died = || {
                    Error::new(format!("the daemon of {} has died", text::path(&top)))
                        .hint("mount it again, or run `everfs unmount`")
                };
                return Ok(Some(Self { store: registry::find(&top)?.ok_or_else(died)?, top, mount: None, dead: true }));
            }
            if mount.mode()? != Mode::Record {
                return Err(Error::new(format!(
                    "{} is a Git mount or a workspace, which has no recorded history",
                    text::path(&top)
                )));
            }
            let store = mount.client.service::<Location>(&Request::Locate)?.store;
            return Ok(Some(Self { store, top, mount: Some(mount), dead: false }));
        }
        for top in path.ancestors() {
            if let Some(store) = registry::find(top)? {
                let mount = if Store::open(&store).is_err() { mount_of(&store)? } else { None };
                return Ok(Some(Self { store, top: top.into(), mount, dead: false }));
            }
        }
        Ok(None)
    }

    /// The one that holds an optional path argument, and that path within it. No argument means
    /// the whole directory, wherever in it the command is run.
    pub fn with_path(place: &Place, argument: Option<&Path>) -> Result<(Self, RelPath)> {
        let Some(argument) = argument else { return Ok((Self::find(&place.or(None)?)?, RelPath::ROOT)) };
        // A recorded symlink is itself what is meant. One from outside is a way in.
        let named = paths::resolve_parent(&place.or(None)?.join(argument))?;
        let (recorded, path) = match Self::search(&named)? {
            Some(recorded) => (recorded, named),
            None => paths::resolve(&named).and_then(|path| Ok((Self::find(&path)?, path)))?,
        };
        let inside = path.strip_prefix(&recorded.top).unwrap_or(&path);
        let inside = RelPath::new(inside.as_os_str().as_bytes())
            .ok_or_else(|| Error::new(format!("{} is no usable path", text::path(argument))))?;
        Ok((recorded, inside))
    }

    pub fn store_dir(&self) -> &Path {
        &self.store
    }

    /// Waits for a command that has the store, or for a mount that is just starting.
    pub fn keeper(&self) -> Result<Keeper> {
        if let Some(mount) = &self.mount {
            return Ok(Keeper::Daemon(mount.clone()));
        }
        let start = Instant::now();
        loop {
            match Store::open_patiently(&self.store, Duration::from_millis(50)) {
                Err(error) if error.is(Errno::WOULDBLOCK) && start.elapsed() < PATIENCE => {
                    if let Some(mount) = mount_of(&self.store)? {
                        return Ok(Keeper::Daemon(mount));
                    }
                }
                opened => return opened.map(Keeper::Command),
            }
        }
    }

    fn open_recording(&self, store: Store) -> Result<Recording> {
        if self.dead {
            super::launch::clear(&self.top)?;
        }
        super::launch::refuse_inner_mounts(&self.top)?;
        Recording::offline(Pipeline::recover(store)?)
    }

    /// Asks the daemon or, without one, does the work here.
    pub fn request<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.ask(self.keeper()?, request)
    }

    fn ask<T: DeserializeOwned>(&self, keeper: Keeper, request: Request) -> Result<T> {
        let reply = match keeper {
            Keeper::Daemon(mount) => {
                if request.needs_directory() {
                    mount.flush_mappings();
                }
                return mount.client.service(&request);
            }
            Keeper::Command(store) if request.needs_directory() => self.open_recording(store)?.serve(request)?,
            Keeper::Command(store) => serve_from_store(&Pipeline::recover(store)?, request)?,
        };
        Ok(serde_json::from_value(reply)?)
    }

    pub fn sync(&self) -> Result<()> {
        match self.keeper()? {
            Keeper::Daemon(mount) => mount.sync(),
            Keeper::Command(store) => self.open_recording(store)?.sync(),
        }
    }

    /// All that has been recorded so far.
    pub fn history(&self) -> Result<History> {
        match self.request::<()>(Request::Flush) {
            Ok(()) => History::open(&self.store),
            Err(error) if error.is_disk_full() => {
                note!("warning: the latest changes are left out: {error}");
                History::open_as_indexed(&self.store)
            }
            Err(error) => Err(error),
        }
    }

    /// History in which the directory is exactly as it is now, and the directory to change.
    pub fn before_changing(&self) -> Result<(History, Root)> {
        let keeper = self.keeper()?;
        let dir = if let Keeper::Daemon(mount) = &keeper { mount.mountpoint.clone() } else { self.top.clone() };
        self.ask::<Seq>(keeper, Request::Checkpoint)?;
        Ok((History::open(&self.store)?, Root::open(&dir).cannot("open", &dir)?))
    }

    pub fn moment(&self, rev: &str) -> Result<Seq> {
        Moments::of(&self.history()?).moment(rev)
    }
}
