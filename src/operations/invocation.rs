//! What every operation needs of its front end: where it stands, and how to tell it things.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::progress::{Meter, Ongoing, Task};
use super::remembered::MountChoices;
use crate::opcode::RunId;
use crate::os::claims::{AwaitedPipes, Claim};
use crate::os::holders::Holder;
use crate::os::paths;
use crate::os::processes::Program;
use crate::{Error, Result};

/// Something that happened on the way and that the user should hear of.
#[derive(Debug)]
pub(crate) enum Notice {
    /// A killed daemon had left its mount here.
    ClearedDeadMount(PathBuf),
    /// The store's disk is too full to settle, so what is read is not up to date.
    LatestChangesLeftOut(Error),
    /// One of the warnings that `status` lists.
    Warning(String),
    /// A word among the paths has been taken for this time, in nanoseconds.
    TimeUnderstood {
        word: String,
        nanos: i64,
    },
    /// These were in the directory before the mount, and work beneath it.
    ProgramsBeneath(Vec<Program>),
    /// The mount was forced over these locks and sockets.
    ClaimsSplit(Vec<Claim>),
    /// If one of these programs waits for one of these pipes, nothing in the mount will reach it.
    PipesAwaited(AwaitedPipes),
    /// Another command is mounting this directory, and takes its time.
    AwaitingOtherMount(PathBuf),
    /// A new directory goes on with the history of this one, which had its path.
    HistoryTakenFrom(PathBuf),
    /// A run was started in this directory, which is mounted elsewhere.
    RunBesideMount(PathBuf),
    /// Options that were not given are used, because they were last time.
    ChoicesRemembered(MountChoices),
    /// The mount is of a part of the Git repository whose top is this.
    PartOfRepository(PathBuf),
    /// History is being read of this directory, which has no daemon.
    NotRecordingNow(PathBuf),
    /// A mount that lay inside a dead one has gone with it.
    InnerMountDetached(PathBuf),
    /// These namespaces still had copies of a mount that has now ended. It is empty if none could be seen.
    CopiesCutOff(Vec<Holder>),
    /// A directory that was disabled could not be unmounted.
    StaysMounted(Error),
    /// What a run changes in this mount, inside its directory, is not the run's.
    MountNotCovered(PathBuf),
    /// A run or a hook needed this directory to be mounted.
    MountedForRun(PathBuf),
    /// The copy of a moment cannot appear at the path of this directory, for want of a namespace.
    CopyElsewhere {
        dir: PathBuf,
        cause: Error,
    },
    /// The command of a run could not be started.
    CommandNotStarted(Error),
    RunEndNotRecorded(Error),
    /// The run that is being undone may still be going on.
    RunUnfinished(RunId),
    /// A new key for a backup is in this file.
    KeyMade(PathBuf),
    /// A backup depends on this key from now on.
    KeyNeeded(PathBuf),
    /// A daemon that starts at login would have no credentials for the backup.
    CredentialsOnlyInVariables,
    /// The backup at this URL has lost what history has just lost.
    BackupFollowed(String),
    /// A repair has given up the raw journal from `damage` on.
    Salvaged {
        damage: Error,
        copy: PathBuf,
    },
}

/// Whether the user has agreed to something that cannot be undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Confirmation {
    Given,
    Missing,
}

#[derive(Clone)]
pub(crate) struct Invocation {
    /// What relative paths start from.
    directory: PathBuf,
    listener: Rc<dyn Fn(Notice)>,
    show_task: fn(Task) -> Ongoing,
}

impl Invocation {
    pub(crate) fn new(directory: PathBuf, listener: impl Fn(Notice) + 'static) -> Self {
        Self { directory, listener: Rc::new(listener), show_task: |_| Box::new(()) }
    }

    /// For a front end that shows progress.
    pub(crate) fn showing_tasks(self, show_task: fn(Task) -> Ongoing) -> Self {
        Self { show_task, ..self }
    }

    /// The same place, for another listener, and with no progress shown.
    pub(crate) fn told_to(&self, listener: impl Fn(Notice) + 'static) -> Self {
        Self::new(self.directory.clone(), listener)
    }

    /// The same front end, in another place.
    pub(super) fn standing_in(&self, directory: &Path) -> Self {
        Self { directory: directory.into(), ..self.clone() }
    }

    /// Begins a task, which may be shown from another thread. So nothing may fork while it lasts.
    pub(super) fn begin(&self, task: Task) -> Ongoing {
        (self.show_task)(task)
    }

    /// Begins a task whose length is not known.
    pub(super) fn working(&self, doing: &'static str) -> Ongoing {
        self.begin(Task { doing, share_done: Box::new(|| None) })
    }

    /// Begins a task of `total` steps.
    pub(super) fn metered(&self, doing: &'static str, total: u64) -> Meter {
        let done = Arc::new(AtomicU64::new(0));
        let read = done.clone();
        let share_done = Box::new(move || Some(read.load(Ordering::Relaxed) as f64 / total.max(1) as f64));
        Meter { done, _ongoing: self.begin(Task { doing, share_done }) }
    }

    pub(super) fn notify(&self, notice: Notice) {
        (self.listener)(notice);
    }

    /// The directory that it stands in, made absolute.
    pub(super) fn here(&self) -> Result<PathBuf> {
        paths::resolve(&self.directory)
    }

    /// An optional path argument, or else the directory that it stands in, with nothing looked up.
    pub(super) fn as_written(&self, path: Option<&Path>) -> PathBuf {
        self.directory.join(path.unwrap_or(".".as_ref()))
    }

    /// As [`Self::resolve`]. But where it stands in a directory that is gone, that directory's own path, written once
    /// more, means the directory and not one inside it.
    pub(super) fn resolve_or_own(&self, path: &Path) -> Result<PathBuf> {
        if path == self.directory && !self.directory.exists() { self.here() } else { self.resolve(path) }
    }

    /// A path argument made absolute, following every symlink.
    pub(super) fn resolve(&self, path: &Path) -> Result<PathBuf> {
        paths::resolve(&self.directory.join(path))
    }

    /// As [`Self::resolve`], but a symlink at the end is the thing meant.
    pub(super) fn resolve_parent(&self, path: &Path) -> Result<PathBuf> {
        paths::resolve_parent(&self.here()?.join(path))
    }

    pub(super) fn resolve_optional(&self, path: Option<&Path>) -> Result<Option<PathBuf>> {
        path.map(|path| self.resolve(path)).transpose()
    }

    /// An optional path argument made absolute, or else the directory that it stands in.
    pub(super) fn resolve_or_here(&self, path: Option<&Path>) -> Result<PathBuf> {
        match path {
            Some(path) => self.resolve(path),
            None => self.here(),
        }
    }
}
