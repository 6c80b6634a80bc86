//! Starting to record a directory.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Memory, Recording};
use crate::beneath::Root;
use crate::maintain::Pipeline;
use crate::opcode::{Event, Process, RESERVED, RelPath, Seq};
use crate::store::ledger::Ledger;
use crate::store::{self, Config, Store, registry};
use crate::{Context, Error, Result, pijul, text};

/// How long the kernel may cache. Changes that bypass the mount show after this, or at a `sync`.
const TTL_IN_PLACE: Duration = Duration::from_secs(60);
/// When the directory stays in plain sight beside its mount, bypassing it is no rarity.
const TTL_BESIDE: Duration = Duration::from_secs(1);

/// All paths are absolute and without symlinks.
#[derive(Default)]
pub struct RecordingOptions {
    pub dir: PathBuf,
    pub mountpoint: Option<PathBuf>,
    pub store: Option<PathBuf>,
    pub channel: Option<String>,
    pub max_size: Option<u64>,
    /// For a new store; tests make it long, so that no save ends by time.
    pub quiet_ms: Option<u32>,
}

impl RecordingOptions {
    fn check_layout(&self, store: &Path, root: &Root) -> Result<()> {
        let dir = text::path(&self.dir);
        if let Some(outer) = [&self.dir].into_iter().chain(&self.mountpoint).find(|outer| store.starts_with(outer)) {
            return Err(Error::new(format!(
                "the store {} would be inside {}, and so record itself",
                text::path(store),
                text::path(outer)
            ))
            .hint("give --store a directory outside it"));
        }
        if self.dir.starts_with(store) {
            return Err(Error::new(format!("{dir} is inside its store")).hint("give --store a directory of its own"));
        }
        if self.mountpoint.as_ref().is_some_and(|mountpoint| mountpoint.starts_with(&self.dir)) {
            return Err(
                Error::new(format!("the mountpoint is inside {dir}")).hint("choose one outside it, or mount in place")
            );
        }
        if root.stat(&RelPath::ROOT.join(RESERVED)).cannot("read", &self.dir)?.is_some() {
            return Err(Error::new(format!("{dir} holds something named .everfs, which the mount would hide"))
                .hint("rename it"));
        }
        root.dir(&RelPath::ROOT)
            .map(drop)
            .cannot("use", &self.dir)
            .map_err(|error| error.hint("everfs needs Linux 5.6 or later"))
    }

    fn open_store(&self, path: &Path, identity: (u64, u32)) -> Result<Store> {
        if !Store::exists(path) {
            if self.store.is_none() && !path.starts_with(crate::os::paths::data_home()?) {
                return Err(Error::new(format!("the store of this directory, {}, is missing", text::path(path)))
                    .hint("attach its disk, or give --store to start a new history"));
            }
            let mut config = Config::new(self.dir.clone(), identity);
            config.quiet_ms = self.quiet_ms.unwrap_or(config.quiet_ms);
            return Store::create(path, config);
        }
        let config = Config::load(path)?;
        let elsewhere = config.dir != self.dir && config.identity != identity;
        if elsewhere && Root::open(&config.dir).and_then(|root| root.identity()) == Ok(config.identity) {
            return Err(Error::new(format!("the store {} belongs to {}", text::path(path), text::path(&config.dir)))
                .hint("give --store a new directory"));
        }
        Store::open_patiently(path, Duration::from_secs(2))
    }
}

impl Recording {
    /// Opens or makes the directory's store, and durably records all that the directory holds.
    /// `on_path` is called for each path that is looked at.
    pub fn begin(options: &RecordingOptions, on_path: &dyn Fn(usize)) -> Result<Self> {
        options.channel.as_deref().map_or(Ok(()), pijul::check_channel_name)?;
        let dir = &options.dir;
        let root = Root::open(dir).cannot("open", dir)?;
        let path = match &options.store {
            Some(store) => store.clone(),
            None => registry::find(dir)?.map_or_else(|| registry::store_for(dir), Ok)?,
        };
        options.check_layout(&path, &root)?;
        let identity = root.identity()?;
        let store = options.open_store(&path, identity)?;
        registry::register(dir, &path)?;
        store.configure(|config| {
            (config.dir, config.identity) = (dir.clone(), identity);
            config.channel = options.channel.clone().unwrap_or(config.channel.clone());
            config.max_size = options.max_size.unwrap_or(config.max_size);
        })?;
        let ttl = if options.mountpoint.is_some() { TTL_BESIDE } else { TTL_IN_PLACE };
        let pipeline = Pipeline::recover(store)?;
        if !pijul::dir(&path).exists() {
            // So that it can be cloned from the start. A failure shows in `status`.
            let _ = pipeline.export_some(Some(Seq::ZERO));
        }
        Self::load(pipeline, root, ttl, on_path).map_err(|error| match error.is_disk_full() {
            true => error.hint("the disk of the store is full; free some space, or run `everfs prune --before REV`. The directory is untouched"),
            false => error,
        })
    }

    /// For a command on a directory that is not mounted.
    pub fn offline(pipeline: Pipeline) -> Result<Self> {
        let dir = pipeline.store.config().dir;
        let root = Root::open(&dir)
            .cannot("open", &dir)
            .map_err(|error| error.hint("if it is gone, make it again, empty; or use `everfs replay`"))?;
        Self::load(pipeline, root, TTL_IN_PLACE, &|_| ())
    }

    fn load(pipeline: Pipeline, root: Root, ttl: Duration, on_path: &dyn Fn(usize)) -> Result<Self> {
        pipeline.flush()?;
        let history = pipeline.history()?;
        // After a power cut, a file's size and times may have reached the disk without its data.
        let rebooted = pipeline.store.config().boot != store::boot();
        let ledger =
            Ledger::load(&history.index, history.seq, if rebooted { history.progress.flushed } else { Seq::MAX })?;
        let finder = if history.progress.began.is_none() { Process::IMPORT } else { Process::OUTSIDE };
        drop(history);
        let this = Self::assemble(pipeline, root, Memory::of(ledger), None, ttl);
        this.catch_up(finder, Event::Boundary, on_path)?;
        this.pipeline.store.configure(|config| config.boot = store::boot())?;
        Ok(this)
    }
}
