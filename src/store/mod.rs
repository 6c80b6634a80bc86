//! The store: a directory's history on disk. `docs/design.md` has the layout and the crash cases.
//!
//! A record goes to the [`raw`] journal first. The [`Settler`] merges records, moves their content
//! to the [`packs`] and appends them to the settled journal, from which the [`index`] is derived.

pub mod extents;
pub mod frames;
pub mod index;
pub(crate) mod ledger;
pub mod packs;
pub mod raw;
pub mod registry;
mod settle;

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use frames::Pos;
pub use settle::{LastRecord, Settler};

use crate::disk::{self, Disk, Reserve};
use crate::opcode::{Record, RunId, Seq};
use crate::os::paths;
use crate::{Context, Error, Result, text};

/// Covers every file of the store but the index, which is simply rebuilt.
const FORMAT: u32 = 1;
const DEFAULT_MAX_SIZE: u64 = 10 << 30;
const BALLAST: u64 = 4 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Config {
    pub format: u32,
    /// The recorded directory.
    #[serde(with = "text::any_path")]
    pub dir: PathBuf,
    /// Its inode number and birth time, by which it is recognised after a move.
    pub identity: (u64, u32),
    pub channel: String,
    /// How long a pause ends a save.
    pub quiet_ms: u32,
    pub max_size: u64,
    /// The boot in which it was last mounted.
    pub boot: String,
    /// The id of the last run. It is kept here, so that pruning never frees one for reuse.
    pub runs: RunId,
}

/// Tells one run of the kernel from the next.
pub fn boot() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

impl Config {
    pub fn new(dir: PathBuf, identity: (u64, u32)) -> Self {
        let channel = "main".into();
        Self {
            format: FORMAT,
            dir,
            identity,
            channel,
            quiet_ms: 1000,
            max_size: DEFAULT_MAX_SIZE,
            boot: boot(),
            runs: RunId::default(),
        }
    }

    /// Refuses a store from a newer version before anything else of it is read.
    pub fn load(store_dir: &Path) -> Result<Self> {
        let path = store_dir.join("config.json");
        let bytes = std::fs::read(&path).cannot("read", &path)?;
        let malformed = |error| {
            Error::new(format!("the store is damaged: {} is malformed ({error})", text::path(&path)))
                .hint("the files in the directory are untouched; mend that file, or move the store aside to start a new history")
        };
        let config: serde_json::Value = serde_json::from_slice(&bytes).map_err(malformed)?;
        if let Some(format) = config["format"].as_u64().filter(|&format| format > FORMAT.into()) {
            let store = text::path(store_dir);
            return Err(Error::new(format!(
                "the store {store} was written by a newer everfs (format {format}; this one reads up to {FORMAT})"
            ))
            .hint("install the newer everfs; the store was left untouched"));
        }
        serde_json::from_value(config).map_err(malformed)
    }

    pub fn quiet_nanos(&self) -> i64 {
        i64::from(self.quiet_ms) * 1_000_000
    }

    fn save(&self, disk: &Disk, store_dir: &Path) -> Result<()> {
        disk.replace(&store_dir.join("config.json"), &serde_json::to_vec_pretty(self)?)
    }
}

/// The commit point of settled history. Whatever lies past these ends does not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Which settled journal is current. Prune and forget write the next one.
    pub generation: u64,
    pub journal: Pos,
    pub packs: Pos,
    /// Where the raw records that are not settled yet start.
    pub raw: Pos,
    /// Of the last settled record.
    pub seq: Seq,
    /// A rewrite has been committed, and what it dropped is still to be removed.
    pub sweep: bool,
}

impl Head {
    pub fn load(store_dir: &Path) -> Result<Self> {
        disk::read_cell(&store_dir.join("head"))
    }

    pub fn journal_dir(&self, store_dir: &Path) -> PathBuf {
        store_dir.join(format!("journal-{}", self.generation))
    }
}

pub fn decode_record(payload: &[u8]) -> Result<Record> {
    postcard::from_bytes(payload).map_err(|error| Error::damaged(format!("a journal frame is malformed ({error})")))
}

/// The right to write a store. One process at a time has it.
pub struct Store {
    pub dir: PathBuf,
    pub disk: Disk,
    /// Given up when the disk is full, so that deleting, settling and pruning go on.
    pub ballast: Reserve,
    config: Mutex<Config>,
    lock: File,
}

impl Store {
    pub fn exists(dir: &Path) -> bool {
        dir.join("config.json").exists()
    }

    /// Makes a store in a directory that is new, empty, or left by a creation that was cut short.
    pub fn create(dir: &Path, config: Config) -> Result<Self> {
        Self::create_on(&Disk::real(), dir, config)
    }

    /// As [`Self::create`], with every change made through `disk`.
    pub fn create_on(disk: &Disk, dir: &Path, config: Config) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir).cannot("create the store", dir)?;
        let unused = |entry: std::io::Result<std::fs::DirEntry>| {
            entry.is_ok_and(|entry| {
                ["head", "durable", "config.new", "lost+found"].iter().any(|name| entry.file_name() == *name)
            })
        };
        if !dir.read_dir().cannot("read", dir)?.all(unused) {
            return Err(Error::new(format!(
                "{} is not empty, and has no config.json as a store would",
                text::path(dir)
            ))
            .hint("give --store an empty or new directory"));
        }
        rustix::fs::chmod(dir, 0o700.into()).cannot("restrict", dir)?;
        let store = Self::new(disk, dir, Self::lock(dir, Duration::ZERO)?, config.clone());
        store.set_head(&Head::default())?;
        disk.write_cell(&store.durable_path(), &Pos::default())?.sync_all()?;
        config.save(disk, dir)?;
        disk.sync(dir.parent().unwrap_or(dir))?;
        Ok(store)
    }

    /// Fails with `EWOULDBLOCK` while another process has the store.
    pub fn open(dir: &Path) -> Result<Self> {
        Self::open_patiently(dir, Duration::ZERO)
    }

    /// Waits a while for a command that has the store, or for a daemon that is just ending.
    pub fn open_patiently(dir: &Path, patience: Duration) -> Result<Self> {
        Self::open_on(&Disk::real(), dir, patience)
    }

    /// As [`Self::open_patiently`], with every change made through `disk`.
    pub fn open_on(disk: &Disk, dir: &Path, patience: Duration) -> Result<Self> {
        let lock = Self::lock(dir, patience)?;
        Ok(Self::new(disk, dir, lock, Config::load(dir)?))
    }

    /// Opens a store whose lock is already held.
    pub fn resume(dir: &Path, lock: File) -> Result<Self> {
        Ok(Self::new(&Disk::real(), dir, lock, Config::load(dir)?))
    }

    fn new(disk: &Disk, dir: &Path, lock: File, config: Config) -> Self {
        let ballast = Reserve::ballast(disk, dir.join("ballast"), BALLAST);
        Self { dir: dir.into(), disk: disk.clone(), ballast, config: Mutex::new(config), lock }
    }

    fn lock(dir: &Path, patience: Duration) -> Result<File> {
        paths::lock(dir, patience).cannot("open the store", dir)?.ok_or_else(|| Error {
            errno: Some(rustix::io::Errno::WOULDBLOCK.raw_os_error()),
            ..Error::new(format!(
                "the store {} is in use: its directory is already mounted, or another command is at work",
                text::path(dir)
            ))
            .hint("`everfs list` shows the mounts")
        })
    }

    pub fn lock_file(&self) -> &File {
        &self.lock
    }

    pub fn config(&self) -> Config {
        self.config.lock().clone()
    }

    pub fn configure(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        let mut config = self.config.lock();
        let mut changed = config.clone();
        change(&mut changed);
        if serde_json::to_vec(&changed)? != serde_json::to_vec(&*config)? {
            changed.save(&self.disk, &self.dir)?;
            *config = changed;
        }
        Ok(())
    }

    pub fn head(&self) -> Result<Head> {
        Head::load(&self.dir)
    }

    pub fn set_head(&self, head: &Head) -> Result<()> {
        let path = self.dir.join("head");
        let file = self.disk.write_cell(&path, head)?;
        self.disk.sync_data(&file).cannot("sync", &path)
    }

    pub fn raw_dir(&self) -> PathBuf {
        self.dir.join("raw")
    }

    pub fn durable_path(&self) -> PathBuf {
        self.dir.join("durable")
    }
}

/// Keeps the moment `seq` from being pruned, until [`unpin`]. `name` must be usable as a file name.
pub fn pin(store_dir: &Path, name: &str, seq: Seq) -> Result<()> {
    pin_on(&Disk::real(), store_dir, name, seq)
}

pub fn pin_on(disk: &Disk, store_dir: &Path, name: &str, seq: Seq) -> Result<()> {
    let dir = store_dir.join("pins");
    std::fs::create_dir_all(&dir).cannot("create", &dir)?;
    disk.replace(&dir.join(format!("{name}.pin")), seq.to_string().as_bytes())?;
    disk.sync(store_dir)
}

pub fn unpin(store_dir: &Path, name: &str) -> Result<()> {
    unpin_on(&Disk::real(), store_dir, name)
}

pub fn unpin_on(disk: &Disk, store_dir: &Path, name: &str) -> Result<()> {
    disk.remove(&store_dir.join("pins").join(format!("{name}.pin")))
}

pub fn pins(store_dir: &Path) -> Result<Vec<Seq>> {
    let entries = store_dir.join("pins").read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let read = |path: PathBuf| {
        let seq = std::fs::read_to_string(&path).cannot("read", &path)?.parse().map(Seq);
        seq.map_err(|_| Error::damaged(format!("{} holds no seq", text::path(&path))))
    };
    entries.filter(|path| path.extension().is_some_and(|kind| kind == "pin")).map(read).collect()
}
