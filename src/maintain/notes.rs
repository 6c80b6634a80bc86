//! `upkeep.json`: what pruning remembers from one time to the next. History is whole without it.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::opcode::Seq;
use crate::store::Store;
use crate::store::index::WrittenTo;
use crate::time::{self, Time};

const FILE: &str = "upkeep.json";
/// For how long `status` tells of what was done unasked.
const SHOWN_FOR_NANOS: u64 = 7 * 24 * 3600 * 1_000_000_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct UpkeepNotes {
    pub(super) clock_jumps: Vec<ClockJump>,
    /// The generation of the journal from which the Pijul repository was last built anew.
    pub(super) pijul_generation: u64,
    /// When automatic pruning last did that.
    pub(super) pijul_rebuilt: Option<i64>,
    /// When it last could not wait for the backup.
    pub(super) backup_outrun: Option<i64>,
    pub(super) runaways: Option<Runaways>,
    pub(super) tally: Option<Tally>,
}

/// The clock was set forward by `nanos`, some time after an opcode.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct ClockJump {
    pub after: Seq,
    pub nanos: i64,
}

/// The paths whose recent versions were last thinned to keep the disk from filling.
#[derive(Serialize, Deserialize)]
pub(super) struct Runaways {
    pub time: i64,
    /// As they are shown.
    pub paths: Vec<String>,
}

/// The paths to which most had been written at some moment.
#[derive(Serialize, Deserialize)]
pub(super) struct Tally {
    pub generation: u64,
    pub seq: Seq,
    pub paths: Vec<WrittenTo>,
}

impl UpkeepNotes {
    pub(crate) fn load(store_dir: &Path) -> Self {
        let bytes = std::fs::read(store_dir.join(FILE)).unwrap_or_default();
        serde_json::from_slice(&bytes).unwrap_or_default()
    }

    pub(super) fn change(store: &Store, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut notes = Self::load(&store.dir);
        change(&mut notes);
        store.disk.replace(&store.dir.join(FILE), &serde_json::to_vec(&notes)?)
    }

    /// Drops the notes that name a path.
    pub(super) fn forget_paths(store: &Store) -> Result<()> {
        let notes = Self::load(&store.dir);
        if notes.runaways.is_none() && notes.tally.is_none() {
            return Ok(());
        }
        let changed = Self::change(store, |notes| {
            notes.runaways = None;
            notes.tally = None;
        });
        // On a full disk they all go.
        changed.or_else(|_| store.disk.remove(&store.dir.join(FILE)))
    }

    /// What was lately done unasked.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let is_recent = |time: i64| Time::now().as_nanos().abs_diff(time) < SHOWN_FOR_NANOS;
        let mut warnings = Vec::new();
        if let Some(Runaways { time, paths }) = &self.runaways
            && is_recent(*time)
        {
            warnings.push(format!(
                "the store's disk was nearly full, so recent versions of {} were thinned out, last at {}. \
                 List such paths in .everfsignore",
                paths.join(", "),
                time::local(*time)
            ));
        }
        if let Some(time) = self.backup_outrun
            && is_recent(time)
        {
            warnings.push(format!(
                "the store's disk was nearly full at {}, so pruning could not wait for the backup, \
                 and may have taken versions that never reached it",
                time::local(time)
            ));
        }
        if let Some(time) = self.pijul_rebuilt
            && is_recent(time)
        {
            warnings.push(format!(
                "pruning rewrote the Pijul repository at {}; clones of it must be made again. \
                 `everfs mount --keep-pijul` prevents that",
                time::local(time)
            ));
        }
        warnings
    }
}
