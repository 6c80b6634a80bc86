//! Finds the recorded directory that a command is about, mounted or not.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use everfs::beneath::Root;
use everfs::daemon::{Mode, Service};
use everfs::history::History;
use everfs::maintain::Pipeline;
use everfs::opcode::RelPath;
use everfs::record::{Location, Recording, Request};
use everfs::store::{Store, registry};
use everfs::{Context, Error, Result, paths, text};
use serde::de::DeserializeOwned;

use super::target::{Mount, Place};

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
                let in_use = Store::open(&store).is_err();
                let mount = Mount::all()?.into_iter().find(|mount| in_use && store_of(mount).as_ref() == Some(&store));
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

    pub fn open_store(&self) -> Result<Store> {
        Store::open_patiently(&self.store, Duration::from_secs(30))
    }

    fn open_pipeline(&self) -> Result<Pipeline> {
        Pipeline::recover(self.open_store()?)
    }

    fn open_recording(&self) -> Result<Recording> {
        if self.dead {
            super::launch::clear(&self.top)?;
        }
        Recording::offline(self.open_pipeline()?)
    }

    /// Asks the daemon or, without one, does the work here.
    pub fn request<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let reply = match &self.mount {
            Some(mount) => {
                if request.needs_directory() {
                    mount.flush_mappings();
                }
                return mount.client.service(&request);
            }
            None if request.needs_directory() => self.open_recording()?.serve(request)?,
            None => self.open_pipeline()?.serve(request)?,
        };
        Ok(serde_json::from_value(reply)?)
    }

    pub fn sync(&self) -> Result<()> {
        self.mount.as_ref().map_or_else(|| self.open_recording()?.sync(), Mount::sync)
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
        self.request::<u64>(Request::Checkpoint)?;
        let dir = self.mount.as_ref().map_or(&self.top, |mount| &mount.mountpoint);
        Ok((History::open(&self.store)?, Root::open(dir).cannot("open", dir)?))
    }

    pub fn moment(&self, rev: &str) -> Result<u64> {
        self.history()?.moment(rev)
    }
}
