//! `head`: how much of the store is committed.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::frames::{self, Pos};
use crate::opcode::Seq;
use crate::{Result, disk};

pub(super) const FILE: &str = "head";
pub(super) const RAW_DIR: &str = "raw";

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
        disk::read_cell(&store_dir.join(FILE))
    }

    /// About how much of the raw journal is still to be settled.
    pub fn unsettled_bytes(&self, store_dir: &Path) -> u64 {
        let dir = store_dir.join(RAW_DIR);
        let segments = frames::segments(&dir).unwrap_or_default().into_iter().filter(|&at| at >= self.raw.segment);
        let files = segments.filter_map(|segment| frames::segment_path(&dir, segment).metadata().ok());
        files.map(|file| file.len()).sum::<u64>().saturating_sub(self.raw.offset)
    }

    /// For a reader that has loaded the head between its writing and its sync.
    pub fn make_durable(store_dir: &Path) -> Result<()> {
        disk::Disk::real().sync(&store_dir.join(FILE))
    }

    pub fn journal_dir(&self, store_dir: &Path) -> PathBuf {
        store_dir.join(format!("journal-{}", self.generation))
    }
}
