//! `config.json`: a store's format, its directory and its settings.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::opcode::rules::DefaultIgnores;
use crate::opcode::{RunId, Seq};
use crate::{Context, Error, ErrorKind, Result, text};

pub(super) const FILE: &str = "config.json";
/// Covers every file of the store but the index, which is simply rebuilt.
const FORMAT: u32 = 2;
/// A store keeps this format, which the first release reads, until history is first thinned.
const FIRST_FORMAT: u32 = 1;
const DEFAULT_MAX_SIZE: u64 = 10 << 30;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Config {
    pub format: u32,
    /// The recorded directory.
    #[serde(with = "text::any_path")]
    pub dir: PathBuf,
    /// Its inode number and birth time, by which it is recognised after a move.
    pub identity: (u64, u32),
    /// The Btrfs subvolume that holds it, by which it is told from its snapshots.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subvolume: Option<u64>,
    pub channel: String,
    /// How long a pause ends a save.
    pub quiet_ms: u32,
    pub max_size: u64,
    /// Whether automatic pruning builds the Pijul repository anew, which returns its space and cuts off its clones.
    #[serde(default)]
    pub prunes_pijul: bool,
    /// The boot in which it was last mounted.
    pub boot: String,
    /// The id of the last run. It is kept here, so that pruning never frees one for reuse.
    pub runs: RunId,
    #[serde(default)]
    pub default_ignores: DefaultIgnores,
    /// From this moment on, ignore rules mean what Git's do, and a cache tag needs its signature.
    /// The first release, which read both otherwise, drops the field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub git_rules_since: Option<Seq>,
}

/// Tells one run of the kernel from the next.
pub(crate) fn boot() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

impl Config {
    pub fn new(dir: PathBuf, identity: (u64, u32)) -> Self {
        Self {
            format: FIRST_FORMAT,
            dir,
            identity,
            subvolume: None,
            channel: "main".into(),
            quiet_ms: 1000,
            max_size: DEFAULT_MAX_SIZE,
            prunes_pijul: true,
            boot: boot(),
            runs: RunId::default(),
            default_ignores: DefaultIgnores::Extended,
            git_rules_since: Some(Seq::ZERO),
        }
    }

    /// Refuses a store from a newer version before anything else of it is read.
    pub fn load(store_dir: &Path) -> Result<Self> {
        let path = store_dir.join(FILE);
        let bytes = std::fs::read(&path).cannot("read", &path)?;
        let config: serde_json::Value = serde_json::from_slice(&bytes).map_err(|cause| malformed(&path, &cause))?;
        Self::parse(config, store_dir)
    }

    /// As [`Self::load`], for what that file holds.
    pub(crate) fn parse(config: serde_json::Value, store_dir: &Path) -> Result<Self> {
        let path = store_dir.join(FILE);
        if let Some(format) = config["format"].as_u64()
            && format > FORMAT.into()
        {
            return Err(too_new(store_dir, format));
        }
        serde_json::from_value(config).map_err(|cause| malformed(&path, &cause))
    }

    /// Must be durable before the journal has an opcode of thinned history.
    pub fn allow_thinning(&mut self) {
        self.format = FORMAT;
    }

    pub fn allows_thinning(&self) -> bool {
        self.format > FIRST_FORMAT
    }

    pub fn quiet_nanos(&self) -> i64 {
        i64::from(self.quiet_ms) * 1_000_000
    }

    pub(super) fn save(&self, disk: &Disk, store_dir: &Path) -> Result<()> {
        disk.replace(&store_dir.join(FILE), &serde_json::to_vec_pretty(self)?)
    }
}

fn malformed(path: &Path, cause: &serde_json::Error) -> Error {
    let message = format!("the store is damaged: {} is malformed ({cause})", text::path(path));
    Error::of(ErrorKind::Damaged, message).hint(
        "the files in the directory are untouched; mend that file, or move the store aside to start a new history",
    )
}

fn too_new(store_dir: &Path, format: u64) -> Error {
    let store = text::path(store_dir);
    let message =
        format!("the store {store} was written by a newer everfs (format {format}; this one reads up to {FORMAT})");
    Error::of(ErrorKind::Invalid, message).hint("install the newer everfs; the store was left untouched")
}
