//! The Git mount as a daemon's service.

use std::borrow::Cow;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::names::{GitShell, TopName};
use super::refs::{Refs, ReftableRefs};
use super::snapshots::Table;
use super::upgrade_file::UpgradeFile;
use super::watcher::Watcher;
use super::{Repository, Settings, Snapshots};
use crate::daemon::{Mode, Payload, Resumable, Service, Upgrader};
use crate::os::handover::{Handover, KeptFd};
use crate::os::mirror::{Mirror, MirrorTable};
use crate::shell::{Attempt, Invalidations, NodeMap, Shell};
use crate::{Result, json, text};

const TRIM_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GitOptions {
    pub repository: Repository,
    pub settings: Settings,
    pub ref_ttl: Duration,
    pub upgrade_file: bool,
    /// Empty to pass upgrade state in memory.
    #[serde(with = "text::any_path")]
    pub state_file: PathBuf,
}

/// What a Git mount adds to `everfs status`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct GitStatus {
    #[serde(flatten, with = "json::repo")]
    pub repo: PathBuf,
    pub inodes: usize,
    pub collisions: usize,
    pub large_inflated: u64,
}

#[derive(Serialize, Deserialize)]
struct SavedGitMount<'a> {
    options: GitOptions,
    table: Cow<'a, Table>,
    names: NodeMap<TopName>,
    listed: ReftableRefs,
    incoming: Option<KeptFd>,
    inotify: Option<KeptFd>,
}

pub(crate) struct GitMount {
    options: GitOptions,
    names: Arc<GitShell>,
    /// Handed on in an upgrade, because closing it takes the kernel longer than all the rest.
    inotify: Mutex<Option<OwnedFd>>,
    /// Held while refs are read again, which may run `git`.
    refreshing: Mutex<()>,
}

impl GitMount {
    pub(crate) fn open(options: GitOptions) -> Result<Self> {
        let upgrade = options.upgrade_file.then(UpgradeFile::default);
        let mount = Self::new(options, ReftableRefs::default(), upgrade, None);
        mount.names.refs.reload()?;
        Ok(mount)
    }

    fn new(options: GitOptions, listed: ReftableRefs, upgrade: Option<UpgradeFile>, inotify: Option<OwnedFd>) -> Self {
        let snapshots = Snapshots::new(&options.repository, options.settings);
        let names = GitShell::new(snapshots, Refs::new(options.repository.clone(), listed), upgrade, options.ref_ttl);
        Self { options, names: Arc::new(names), inotify: Mutex::new(inotify), refreshing: Mutex::new(()) }
    }

    fn refresh(&self, changed: bool) -> Result<()> {
        let _refreshing = self.refreshing.lock();
        let reloaded = self.names.refs.reload();
        if changed || !matches!(reloaded, Ok(false)) {
            self.names.refresh();
        }
        reloaded.map(drop)
    }

    fn watch_forever(&self, mut watcher: Watcher) {
        // Lookups read other refs afresh, but a reftable has only this thread to fall back on.
        let polled = self.options.ref_ttl.clamp(Duration::from_millis(100), TRIM_EVERY);
        let timeout = if self.options.repository.reftable { polled } else { TRIM_EVERY };
        watcher.arm();
        let mut changed = true;
        let mut trimmed = Instant::now();
        loop {
            // A failure reaches the log with each request that it fails.
            let _ = self.refresh(changed);
            if trimmed.elapsed() >= TRIM_EVERY {
                self.names.snapshots.trim();
                trimmed = Instant::now();
            }
            changed = watcher.wait(timeout);
        }
    }
}

impl Resumable for GitMount {
    const MODE: Mode = Mode::Git;

    fn restore(state: &[u8]) -> Result<Self> {
        let saved: SavedGitMount = postcard::from_bytes(state)?;
        let upgrade = saved.options.upgrade_file.then(|| UpgradeFile::restore(saved.incoming)).transpose()?;
        let mount = Self::new(saved.options, saved.listed, upgrade, saved.inotify.map(KeptFd::take).transpose()?);
        *mount.names.snapshots.table.lock() = saved.table.into_owned();
        *mount.names.known.lock() = saved.names;
        Ok(mount)
    }

    fn recover(mirror: &Mirror, _: &[Attempt]) -> Result<Self> {
        let mount = Self::open(mirror.single(MirrorTable::Service)?)?;
        *mount.names.snapshots.table.lock() = Table::recover(mirror)?;
        *mount.names.known.lock() = NodeMap::recover(mirror, MirrorTable::OtherNodes)?;
        Ok(mount)
    }
}

impl Service for GitMount {
    fn mode(&self) -> Mode {
        Mode::Git
    }

    fn shell(&self) -> Arc<dyn Shell> {
        self.names.clone()
    }

    fn invalidations(&self) -> Invalidations {
        self.names.invalidations.clone()
    }

    fn mirror_into(&self, mirror: &Mirror) {
        mirror.put(MirrorTable::Service, 0, &self.options);
        self.names.snapshots.table.lock().mirror_into(mirror);
        self.names.known.lock().mirror_into(mirror, MirrorTable::OtherNodes);
    }

    fn start(self: Arc<Self>, upgrader: Upgrader) -> Result<()> {
        if let Some(file) = &self.names.upgrade {
            let _ = file.upgrader.set(upgrader);
        }
        let watcher = Watcher::new(self.options.repository.clone(), self.inotify.lock().take());
        *self.inotify.lock() = watcher.descriptor().map(OwnedFd::try_clone).transpose()?;
        crate::spawn("refs", move || self.watch_forever(watcher)).map(drop)
    }

    fn status(&self) -> Result<Payload> {
        let snapshots = &self.names.snapshots;
        Payload::of(GitStatus {
            repo: self.options.repository.git_dir.clone(),
            inodes: snapshots.known(),
            collisions: snapshots.collisions().len(),
            large_inflated: snapshots.blobs.large_inflated(),
        })
    }

    /// Nothing is written, but a script can use this to wait until the refs are current.
    fn sync(&self) -> Result<()> {
        self.refresh(true)?;
        self.names.invalidations.wait();
        Ok(())
    }

    fn while_resting(&self, upgrade: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let _refreshing = self.refreshing.lock();
        upgrade()
    }

    fn save(&self, handover: &mut Handover) -> Result<Vec<u8>> {
        let names = &self.names;
        Ok(postcard::to_stdvec(&SavedGitMount {
            options: self.options.clone(),
            table: Cow::Borrowed(&names.snapshots.table.lock()),
            names: names.known.lock().clone(),
            listed: names.refs.listed.lock().clone(),
            incoming: names.upgrade.as_ref().map(|file| file.save(handover)).transpose()?.flatten(),
            inotify: self.inotify.lock().as_ref().map(|fd| handover.keep(fd.try_clone()?)).transpose()?,
        })?)
    }

    fn state_file(&self) -> Option<PathBuf> {
        Some(self.options.state_file.clone()).filter(|path| !path.as_os_str().is_empty())
    }

    fn stop(&self) -> Result<()> {
        Ok(())
    }
}
