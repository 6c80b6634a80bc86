//! The store: a directory's history on disk. `docs/design.md` has the layout and the crash cases.
//!
//! A record goes to the [`raw`] journal first. The [`Settler`] merges records, moves their content
//! to the [`packs`] and appends them to the settled journal, from which the [`index`] is derived.

pub mod disk;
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
pub use settle::Settler;

use crate::opcode::Record;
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
    pub runs: u64,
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
            runs: 0,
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

    fn save(&self, store_dir: &Path) -> Result<()> {
        disk::replace(&store_dir.join("config.json"), &serde_json::to_vec_pretty(self)?)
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
    pub seq: u64,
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
    config: Mutex<Config>,
    lock: File,
}

impl Store {
    pub fn exists(dir: &Path) -> bool {
        dir.join("config.json").exists()
    }

    /// Makes a store in a directory that is new, empty, or left by a creation that was cut short.
    pub fn create(dir: &Path, config: Config) -> Result<Self> {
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
        let store =
            Self { dir: dir.into(), lock: Self::lock(dir, Duration::ZERO)?, config: Mutex::new(config.clone()) };
        store.set_head(&Head::default())?;
        disk::write_cell(&store.durable_path(), &Pos::default())?.sync_all()?;
        config.save(dir)?;
        disk::sync(dir.parent().unwrap_or(dir))?;
        Ok(store)
    }

    /// Fails with `EWOULDBLOCK` while another process has the store.
    pub fn open(dir: &Path) -> Result<Self> {
        Self::open_patiently(dir, Duration::ZERO)
    }

    /// Waits a while for a command that has the store, or for a daemon that is just ending.
    pub fn open_patiently(dir: &Path, patience: Duration) -> Result<Self> {
        Self::resume(dir, Self::lock(dir, patience)?)
    }

    /// Opens a store whose lock is already held.
    pub fn resume(dir: &Path, lock: File) -> Result<Self> {
        Ok(Self { dir: dir.into(), config: Mutex::new(Config::load(dir)?), lock })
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
            changed.save(&self.dir)?;
            *config = changed;
        }
        Ok(())
    }

    pub fn head(&self) -> Result<Head> {
        Head::load(&self.dir)
    }

    pub fn set_head(&self, head: &Head) -> Result<()> {
        let path = self.dir.join("head");
        let file = disk::write_cell(&path, head)?;
        disk::step().and_then(|()| file.sync_data()).cannot("sync", &path)
    }

    pub fn raw_dir(&self) -> PathBuf {
        self.dir.join("raw")
    }

    pub fn durable_path(&self) -> PathBuf {
        self.dir.join("durable")
    }

    /// Sets aside some space that can be given up when the disk is full.
    pub fn restore_ballast(&self) -> Result<()> {
        let path = self.dir.join("ballast");
        if path.metadata().is_ok_and(|ballast| ballast.len() > 0) {
            return Ok(());
        }
        let disk = rustix::fs::fstatvfs(&self.lock)?;
        let size = (disk.f_blocks.saturating_mul(disk.f_frsize) / 4).clamp(1, BALLAST);
        let claimed = disk::allocate(&disk::open_or_create(&path)?, 0, size);
        claimed.inspect_err(|_| self.release_ballast()).context(|| "the store cannot take more")
    }

    pub fn release_ballast(&self) {
        let _ = std::fs::remove_file(self.dir.join("ballast"));
    }
}

/// Keeps the moment `seq` from being pruned, until [`unpin`]. `name` must be usable as a file name.
pub fn pin(store_dir: &Path, name: &str, seq: u64) -> Result<()> {
    let dir = store_dir.join("pins");
    std::fs::create_dir_all(&dir).cannot("create", &dir)?;
    disk::replace(&dir.join(format!("{name}.pin")), seq.to_string().as_bytes())?;
    disk::sync(store_dir)
}

pub fn unpin(store_dir: &Path, name: &str) -> Result<()> {
    disk::remove(&store_dir.join("pins").join(format!("{name}.pin")))
}

pub fn pins(store_dir: &Path) -> Result<Vec<u64>> {
    let entries = store_dir.join("pins").read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let read = |path: PathBuf| {
        let seq = std::fs::read_to_string(&path).cannot("read", &path)?.parse();
        seq.map_err(|_| Error::damaged(format!("{} holds no seq", text::path(&path))))
    };
    entries.filter(|path| path.extension().is_some_and(|kind| kind == "pin")).map(read).collect()
}
