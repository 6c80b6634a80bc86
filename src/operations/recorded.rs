//! The recorded directory that an operation is about, and who does the work: its daemon, or this process.

use std::cell::{Cell, OnceCell};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use serde::de::DeserializeOwned;

use super::detached::{self, DetachedDaemon, ENDING_PATIENCE};
use super::invocation::{Invocation, Notice};
use super::mounts::{self, Mount};
use super::progress::{Ongoing, Task};
use super::remembered::MountChoices;
use crate::daemon::Mode;
use crate::git::Repository;
use crate::history::{History, Moments};
use crate::maintain::Pipeline;
use crate::opcode::{RelPath, Seq};
use crate::os::{confine, paths};
use crate::record::{Recording, RecordingRequest};
use crate::store::{Head, Store, registry};
use crate::{Error, ErrorKind, Result, text};

/// How long to wait for another command to let go of the store.
const PATIENCE: Duration = Duration::from_secs(30);

/// Who has the right to write a store.
pub(super) enum StoreOwner {
    Daemon(Mount),
    ThisProcess(Store),
}

#[expect(clippy::large_enum_variant, reason = "a command has only one")]
pub(super) enum Mounting {
    Live(Mount),
    /// A killed daemon has left its mount on the directory.
    Dead,
    Unmounted,
}

/// The mount that a path means to a command that acts on mounts.
pub(super) struct MeantMount {
    pub mount: Mount,
    /// Its mountpoint, or else the directory that it records, whichever holds the path.
    pub top: PathBuf,
}

impl MeantMount {
    pub(super) fn by(invocation: &Invocation, path: &Path) -> Result<Self> {
        if Mount::holding(path)?.is_none()
            && let Some(recorded) = Recorded::search(invocation, path)?
        {
            if let Some(mount) = recorded.mount_elsewhere()? {
                return Ok(Self { mount, top: recorded.top });
            }
            detached::refuse(&recorded.store)?;
        }
        let mount = Mount::require(path)?;
        Ok(Self { top: mount.mountpoint.clone(), mount })
    }
}

pub(super) struct Recorded {
    pub invocation: Invocation,
    pub store: PathBuf,
    /// The top directory, as the operation's path led to it.
    pub top: PathBuf,
    pub mounting: Mounting,
    /// Whether reading history still has to say that the directory may have moved on.
    owes_warning: Cell<bool>,
}

impl Recorded {
    fn new(invocation: &Invocation, store: PathBuf, top: PathBuf, mounting: Mounting) -> Self {
        let owes_warning = Cell::new(!matches!(mounting, Mounting::Live(_)));
        Self { invocation: invocation.clone(), store, top, mounting, owes_warning }
    }

    /// For an operation that does not present history as the directory's present state.
    pub(super) fn waive_warning(&self) {
        self.owes_warning.set(false);
    }

    /// The one that the invocation stands in.
    pub(super) fn here(invocation: &Invocation) -> Result<Self> {
        Self::find(invocation, &invocation.here()?)
    }

    /// The one that holds the absolute `path`.
    pub(super) fn find(invocation: &Invocation, path: &Path) -> Result<Self> {
        Self::search(invocation, path)?.ok_or_else(|| {
            Error::of(ErrorKind::NotFound, format!("{} is not in a recorded directory", text::path(path)))
                .hint("`everfs mount DIR` starts recording one, `everfs list` shows them, and -C DIR selects one")
        })
    }

    pub(super) fn search(invocation: &Invocation, path: &Path) -> Result<Option<Self>> {
        if let Some(mount) = Mount::holding(path)? {
            return Self::of_mount(invocation, mount).map(Some);
        }
        for top in path.ancestors() {
            let Some(store) = registry::find(top)? else { continue };
            // With `--mountpoint`, the directory is mounted somewhere else.
            let mount = if Store::open(&store).is_err() { Mount::recording_into(&store)? } else { None };
            let mounting = mount.map_or(Mounting::Unmounted, Mounting::Live);
            return Ok(Some(Self::new(invocation, store, top.into(), mounting)));
        }
        Ok(None)
    }

    fn of_mount(invocation: &Invocation, mount: Mount) -> Result<Self> {
        let top = mount.mountpoint.clone();
        if mount.is_dead() {
            let Some(store) = registry::find(&top)? else {
                return Err(Error::of(ErrorKind::Daemon, format!("the daemon of {} has died", text::path(&top)))
                    .hint("mount it again, or run `everfs unmount`"));
            };
            return Ok(Self::new(invocation, store, top, Mounting::Dead));
        }
        mount.client.refuse_suspended()?;
        if mount.client.mode()? != Mode::Record {
            let message = format!("{} is a Git mount or a workspace, which has no recorded history", text::path(&top));
            return Err(Error::of(ErrorKind::Invalid, message));
        }
        Ok(Self::new(invocation, mount.store()?, top, Mounting::Live(mount)))
    }

    /// The one that holds an optional path argument, and that path within it. No argument means
    /// the whole directory, wherever in it the invocation stands.
    pub(super) fn with_path(invocation: &Invocation, argument: Option<&Path>) -> Result<(Self, RelPath)> {
        let Some(argument) = argument else { return Ok((Self::here(invocation)?, RelPath::ROOT)) };
        // A recorded symlink is itself what is meant. One from outside is a way in.
        let mut path = invocation.resolve_parent(argument)?;
        let recorded = match Self::search(invocation, &path)? {
            Some(recorded) => recorded,
            None => {
                path = paths::resolve(&path)?;
                Self::find(invocation, &path)?
            }
        };
        let inside = path.strip_prefix(&recorded.top).unwrap_or(&path);
        let Some(inside) = RelPath::new(inside.as_os_str().as_bytes()) else {
            return Err(Error::of(ErrorKind::Invalid, format!("{} is no usable path", text::path(argument))));
        };
        Ok((recorded, inside))
    }

    pub(super) fn mount(&self) -> Option<&Mount> {
        match &self.mounting {
            Mounting::Live(mount) => Some(mount),
            Mounting::Dead | Mounting::Unmounted => None,
        }
    }

    /// A warning if it is a linked worktree or a submodule, whose repository it does not hold.
    pub(super) fn repository_outside(&self) -> Option<String> {
        let repository = Repository::common_dir_of(&self.top).filter(|dir| !dir.starts_with(&self.top))?;
        let repository = text::path(&repository);
        Some(format!("undo leaves commits and the index as they are: the Git repository {repository} lies outside"))
    }

    /// Its mount at a `--mountpoint`, even if the daemon has died.
    fn mount_elsewhere(&self) -> Result<Option<Mount>> {
        if let Some(mount) = self.mount() {
            return Ok(Some(mount.clone()));
        }
        let remembered = MountChoices::remembered_in(&self.store).unwrap_or_default();
        let mountpoint = remembered.mountpoint_of(&self.top);
        Ok(Mount::holding(mountpoint)?.filter(|mount| mount.mountpoint == mountpoint && mount.is_dead()))
    }

    /// Waits for a command that has the store, or for a mount that is just starting.
    pub(super) fn owner(&self) -> Result<StoreOwner> {
        if let Some(mount) = self.mount() {
            return Ok(StoreOwner::Daemon(mount.clone()));
        }
        let start = Instant::now();
        let mut next_look = ENDING_PATIENCE;
        loop {
            match Store::open_patiently(&self.store, Duration::from_millis(50)) {
                Err(error) if error.is(Errno::WOULDBLOCK) && start.elapsed() < PATIENCE => {
                    if let Some(mount) = Mount::recording_into(&self.store)? {
                        return Ok(StoreOwner::Daemon(mount));
                    }
                    if start.elapsed() > next_look {
                        next_look += ENDING_PATIENCE;
                        // One that serves nobody is finishing its work, and is worth waiting for.
                        if let Some(daemon) = DetachedDaemon::of_store(&self.store)?
                            && !daemon.users.is_empty()
                        {
                            return Err(daemon.as_error(&self.store));
                        }
                    }
                }
                Err(error) => return detached::refuse(&self.store).and(Err(error)),
                opened => return opened.map(StoreOwner::ThisProcess),
            }
        }
    }

    pub(super) fn open_recording(&self, store: Store) -> Result<Recording> {
        if matches!(self.mounting, Mounting::Dead) {
            mounts::clear(&self.invocation, &self.top)?;
        }
        mounts::refuse_inner_mounts(&self.top)?;
        // Opening it makes history agree with the directory.
        self.waive_warning();
        Recording::offline(Pipeline::recover(store)?)
    }

    /// Sends `request` to the daemon or, without one, does the same with `locally`. The directory
    /// need not exist.
    pub(super) fn ask_store<T: DeserializeOwned>(
        &self,
        request: &RecordingRequest,
        locally: impl FnOnce(&Pipeline) -> Result<T>,
    ) -> Result<T> {
        check_confinement(request)?;
        let _ongoing = self.working(doing(request));
        self.ask_store_unseen(request, locally)
    }

    fn ask_store_unseen<T: DeserializeOwned>(
        &self,
        request: &RecordingRequest,
        locally: impl FnOnce(&Pipeline) -> Result<T>,
    ) -> Result<T> {
        match self.owner()? {
            StoreOwner::Daemon(mount) => mount.client.service(request),
            StoreOwner::ThisProcess(store) => locally(&Pipeline::recover(store)?),
        }
    }

    /// As [`Self::ask_store`], for work that also looks at the directory.
    pub(super) fn ask_recording<T: DeserializeOwned>(
        &self,
        request: &RecordingRequest,
        locally: impl FnOnce(&Recording) -> Result<T>,
    ) -> Result<T> {
        check_confinement(request)?;
        let _ongoing = self.working(doing(request));
        self.ask_owner(self.owner()?, request, locally)
    }

    fn ask_owner<T: DeserializeOwned>(
        &self,
        owner: StoreOwner,
        request: &RecordingRequest,
        locally: impl FnOnce(&Recording) -> Result<T>,
    ) -> Result<T> {
        match owner {
            StoreOwner::Daemon(mount) => {
                mount.flush_mappings();
                mount.client.service(request)
            }
            StoreOwner::ThisProcess(store) => locally(&self.open_recording(store)?),
        }
    }

    /// All that has been recorded so far.
    pub(super) fn history(&self) -> Result<History> {
        let history = self.flushed_history()?;
        if self.owes_warning.replace(false) {
            self.invocation.notify(Notice::NotRecordingNow(self.top.clone()));
        }
        Ok(history)
    }

    fn flushed_history(&self) -> Result<History> {
        let _ongoing = self.invocation.begin(self.indexing());
        match self.ask_store_unseen(&RecordingRequest::Flush, Pipeline::flush) {
            Ok(()) => History::open(&self.store),
            Err(error) if error.is_disk_full() => {
                self.invocation.notify(Notice::LatestChangesLeftOut(error));
                History::open_as_indexed(&self.store)
            }
            Err(error) => Err(error),
        }
    }

    /// Settling what the raw journal holds now. After an import, that is the whole directory.
    fn indexing(&self) -> Task {
        let store = self.store.clone();
        let at_first = OnceCell::new();
        let share_done = move || {
            let left = Head::load(&store).ok()?.unsettled_bytes(&store);
            let total = *at_first.get_or_init(|| left);
            (total > 0).then(|| 1.0 - left as f64 / total as f64)
        };
        Task { doing: "indexing the latest changes", share_done: Box::new(share_done) }
    }

    /// Begins a task whose length is not known.
    pub(super) fn working(&self, doing: &'static str) -> Ongoing {
        self.invocation.working(doing)
    }

    pub(super) fn moment(&self, rev: &str) -> Result<Seq> {
        self.waive_warning();
        Moments::of(&self.history()?).moment(rev)
    }
}

/// The directory may have no daemon, or one that knows nothing of confinement.
fn check_confinement(request: &RecordingRequest) -> Result<()> {
    if request.is_open_to_confined(Some(std::process::id())) { Ok(()) } else { confine::require_unconfined() }
}

/// What a user is waiting for meanwhile.
fn doing(request: &RecordingRequest) -> &'static str {
    match request {
        RecordingRequest::Prune { .. } => "pruning",
        RecordingRequest::Forget(_) => "forgetting",
        RecordingRequest::Verify { .. } | RecordingRequest::MendFromBackup { .. } => "verifying",
        RecordingRequest::SetBackup { .. } => "reaching the backup",
        _ => "catching up with the directory",
    }
}
