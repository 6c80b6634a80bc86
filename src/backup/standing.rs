//! How far a backup is behind its store. Telling that takes no request.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::manifest::Chain;
use super::notes::{BackupNotes, BackupSettings};
use super::source::Source;
use crate::opcode::Seq;
use crate::time::{self, Time};
use crate::{Error, Result};

/// What a backup lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lag {
    Nothing,
    /// What has been recorded from this time on.
    Since(i64),
    /// Everything: the first backup has not finished.
    First,
    /// History has been rewritten, and the backup still has what was pruned or forgotten.
    Rewrite,
    /// It is the store that lacks something.
    Ahead,
}

impl Lag {
    /// That of the store's backup. One that is off lacks nothing.
    pub(crate) fn of_store(store_dir: &Path) -> Result<Self> {
        let Some(settings) = BackupSettings::load_if_on(store_dir)? else { return Ok(Self::Nothing) };
        let chain = BackupNotes::of(store_dir, &settings.place).chain();
        Self::of(&Source::open(store_dir)?, chain.as_ref())
    }

    pub(super) fn of(source: &Source, chain: Option<&Chain>) -> Result<Self> {
        let Some(chain) = chain.filter(|chain| !chain.is_claim()) else { return Ok(Self::First) };
        if source.is_behind(chain) {
            return Ok(Self::Ahead);
        }
        if !source.continues(chain) {
            return Ok(Self::Rewrite);
        }
        Ok(match source.first_news(chain.newest().journal)? {
            Some(time) => Self::Since(time),
            None if source.lists_are_ahead(chain) => Self::Since(Time::now().as_nanos()),
            None => Self::Nothing,
        })
    }

    /// Whether it is more than a working backup ever has.
    pub(crate) fn is_serious(self, now: i64) -> bool {
        const USUAL: Duration = Duration::from_secs(600);
        match self {
            Self::Nothing => false,
            Self::Since(time) => now.abs_diff(time) > USUAL.as_nanos() as u64,
            Self::First | Self::Rewrite | Self::Ahead => true,
        }
    }

    /// What follows "the backup".
    pub(crate) fn describe(self) -> Option<String> {
        match self {
            Self::Nothing => None,
            Self::Since(time) => Some(format!("lacks what was recorded since {}", time::local(time))),
            Self::First => Some("is not complete for the first time yet".into()),
            Self::Rewrite => Some("still has history as it was before it was last pruned or rewritten".into()),
            Self::Ahead => Some("has newer history than this store, which `everfs recover` reads".into()),
        }
    }
}

/// What a backup adds to `everfs status`. Without one, all is null.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct BackupStatus {
    /// The URL.
    pub backup: Option<String>,
    /// The moment that a recovery would give.
    pub backup_seq: Option<Seq>,
    /// What it lacks, in words.
    pub backup_lag: Option<String>,
    /// Why the last attempt failed.
    pub backup_error: Option<String>,
}

/// For `status`, which has one line for it.
pub(crate) fn with_hint(error: &Error) -> String {
    match &error.hint {
        Some(hint) => format!("{}; {hint}", error.message),
        None => error.message.clone(),
    }
}

impl BackupStatus {
    pub(crate) fn note_failure(&mut self, error: Option<Error>) {
        if let Some(error) = error {
            self.backup_error = Some(with_hint(&error));
        }
    }

    /// `seq` is the last that has been recorded, settled or not.
    pub(crate) fn of_store(store_dir: &Path, seq: Seq) -> Self {
        let settings = match BackupSettings::load_if_on(store_dir) {
            Ok(Some(settings)) => settings,
            Ok(None) => return Self::default(),
            Err(error) => return Self { backup_error: Some(with_hint(&error)), ..Self::default() },
        };
        let notes = BackupNotes::of(store_dir, &settings.place);
        let chain = notes.chain();
        let held = chain.as_ref().map_or(Seq::ZERO, Chain::seq);
        let mut status = Self { backup: Some(settings.place.to_string()), backup_seq: Some(held), ..Self::default() };
        match Source::open(store_dir).and_then(|source| Lag::of(&source, chain.as_ref())) {
            Ok(Lag::Nothing) if held < seq => status.backup_lag = Some("lacks the last few seconds".into()),
            Ok(lag) => status.backup_lag = lag.describe(),
            Err(error) => status.backup_error = Some(with_hint(&error)),
        }
        if chain.is_some_and(|chain| !notes.damage_in(&chain).is_empty()) {
            status.backup_error = Some("a check has found the backup damaged; `everfs backup --wait` mends it".into());
        }
        status
    }
}
