//! What commands ask a recording's daemon, and its answers. They are JSON on the control socket,
//! where different versions meet, so a request or a field is only ever added.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::backup::{AccessKeys, BackupSettings, BackupStatus, ShippingOrder, Trial};
use crate::maintain::{LargePath, UpkeepNotes, largest_paths};
use crate::opcode::{RelPath, RunId, Seq, Turn};
use crate::store::Config;
use crate::{Result, disk, json, pijul, text};

/// Each is answered with what the function of the same name returns, in `commands`, `finish` or `store_commands`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RecordingRequest {
    /// Answered with a [`Location`].
    Locate,
    /// Settle what has been recorded, so that it can be read.
    Flush,
    Checkpoint,
    Mark(String),
    Unmark(String),
    RunStart {
        leader: u32,
        command: Vec<String>,
    },
    RunEnd {
        run: RunId,
        status: i32,
    },
    /// The last process of a run has gone.
    RunGone {
        leader: u32,
    },
    Prune {
        before: Option<Seq>,
        max_size: Option<u64>,
    },
    Forget(RelPath),
    Verify {
        repair: bool,
    },
    /// Does nothing. A daemon that knows it can follow a run in another pid namespace.
    FollowsNamespaces,
    SyncJournal,
    ExportTowards(Seq),
    /// A revert is about to look at the directory.
    Guard {
        pid: u32,
    },
    Unguard,
    Births(Vec<RelPath>),
    /// Answered with a [`TurnOpened`].
    TurnStart(TurnOpening),
    /// Only its agent and its session count. Answered with a [`TurnClosed`].
    TurnEnd(Turn),
    /// Does nothing. A daemon that knows it serves a confined command only as [`Self::is_open_to_confined`] says.
    RefusesConfined,
    /// Answered as by `Shipper::set`.
    SetBackup {
        settings: Box<BackupSettings>,
        keys: Option<AccessKeys>,
        trial: Trial,
    },
    /// Answered as by `Shipper::order`.
    AwaitBackup(ShippingOrder),
    MendFromBackup {
        keys: Option<AccessKeys>,
    },
    SyncDirectory,
}

impl RecordingRequest {
    /// Whether a confined process may ask it: it must take nothing from history, nor from another run.
    pub(crate) fn is_open_to_confined(&self, sender: Option<u32>) -> bool {
        match self {
            Self::RunStart { leader, .. } | Self::RunGone { leader } => sender == Some(*leader),
            Self::Locate
            | Self::Flush
            | Self::Checkpoint
            | Self::Mark(_)
            | Self::RunEnd { .. }
            | Self::Verify { repair: false }
            | Self::FollowsNamespaces
            | Self::SyncJournal
            | Self::SyncDirectory
            | Self::ExportTowards(_)
            | Self::Births(_)
            | Self::TurnStart(_)
            | Self::TurnEnd(_)
            | Self::RefusesConfined => true,
            Self::Unmark(_)
            | Self::Prune { .. }
            | Self::Forget(_)
            | Self::Verify { repair: true }
            | Self::Guard { .. }
            | Self::Unguard
            | Self::SetBackup { .. }
            | Self::AwaitBackup(_)
            | Self::MendFromBackup { .. } => false,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TurnOpening {
    pub turn: Turn,
    /// How far above the sender the agent's process is. A pid could be that of another namespace.
    pub generations: usize,
    /// It is the same when one event is sent twice.
    pub fingerprint: String,
    /// Whether the fingerprint also differs between two turns with one prompt.
    pub has_own_id: bool,
    /// Whether the agent's process may be in a turn of another session too.
    pub shares_process: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TurnOpened {
    pub run: RunId,
    /// A turn of the same process that is still going on. It owns nothing until the new one ends.
    pub overlaps: Option<RunId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TurnClosed {
    /// What was taken for the agent had gone before the turn's end, and had changed nothing.
    pub had_no_process: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Location {
    #[serde(with = "text::any_path")]
    pub store: PathBuf,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExportProgress {
    pub pijul_seq: Seq,
    pub is_done: bool,
}

/// What a recording adds to `everfs status`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RecordingStatus {
    #[serde(flatten, with = "json::dir")]
    pub dir: PathBuf,
    pub seq: Seq,
    pub pijul_seq: Seq,
    #[serde(flatten, with = "json::store")]
    pub store: PathBuf,
    pub store_bytes: u64,
    pub max_bytes: u64,
    #[serde(flatten, with = "json::pijul")]
    pub pijul: PathBuf,
    pub channel: String,
    /// `fanotify`, `inotify` or `none`, while it is mounted.
    #[serde(default)]
    pub watch: Option<String>,
    /// Why it is not `fanotify`.
    #[serde(default)]
    pub watch_reason: Option<String>,
    /// The paths to which most of what history holds was written.
    #[serde(default)]
    pub largest: Vec<LargePath>,
    #[serde(flatten)]
    pub backup: BackupStatus,
    pub warnings: Vec<String>,
}

impl RecordingStatus {
    /// As much as the store alone can say.
    pub(crate) fn of_store(store_dir: &Path, seq: Seq) -> Result<Self> {
        Ok(Self::of_config(store_dir, Config::load(store_dir)?, seq))
    }

    pub(super) fn of_config(store_dir: &Path, config: Config, seq: Seq) -> Self {
        Self {
            dir: config.dir,
            seq,
            pijul_seq: pijul::position(store_dir),
            store: store_dir.into(),
            store_bytes: disk::usage(store_dir),
            max_bytes: config.max_size,
            pijul: pijul::dir(store_dir),
            channel: config.channel,
            watch: None,
            watch_reason: None,
            // An index that is being rebuilt is no reason to say nothing.
            largest: largest_paths(store_dir).unwrap_or_default(),
            backup: BackupStatus::of_store(store_dir, seq),
            warnings: UpkeepNotes::load(store_dir).warnings(),
        }
    }
}
