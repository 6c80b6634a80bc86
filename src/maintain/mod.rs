//! Everything derived from the raw journal, and the work that keeps it current, small and sound.

mod forget;
mod prune;
mod verify;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

pub use forget::Forgotten;
pub use prune::{PruneCause, Pruned};
pub use verify::{Verdict, VerifyMode, salvage_raw};

use crate::history::History;
use crate::opcode::Seq;
use crate::os::bell::Bell;
use crate::pijul::Repository;
use crate::store::raw::Raw;
use crate::store::{LastRecord, Settler, Store};
use crate::time::Time;
use crate::{Error, Result};

/// How much is settled between two commits.
const BATCH: u64 = 32 << 20;
/// On a full disk, each commit must free raw space before the next needs more.
const TIGHT_BATCH: u64 = 256 << 10;

/// Whoever needs a stage to be current runs it, in a command's thread or in the background.
/// Where both are locked, `repository` comes first.
pub struct Pipeline {
    pub store: Arc<Store>,
    pub raw: Arc<Raw>,
    /// Rung when there may be something for Pijul.
    pub settled: Bell,
    /// `None` until first used, and after an error.
    repository: Mutex<Option<Repository>>,
    settler: Mutex<Option<Settler>>,
    /// What is failing at present, by stage.
    problems: Mutex<BTreeMap<&'static str, String>>,
}

impl Pipeline {
    pub fn new(store: Arc<Store>, raw: Raw) -> Self {
        Self {
            store,
            raw: Arc::new(raw),
            settled: Bell::default(),
            repository: Mutex::default(),
            settler: Mutex::default(),
            problems: Mutex::default(),
        }
    }

    /// Opens a store after any kind of stop.
    pub fn recover(store: Store) -> Result<Self> {
        let store = Arc::new(store);
        Raw::recover(&store).map(|raw| Self::new(store, raw))
    }

    pub fn problems(&self) -> Vec<String> {
        self.problems.lock().values().cloned().collect()
    }

    /// Keeps a stage's failure for `status` until the stage next succeeds, and logs it once.
    pub fn track<T>(&self, stage: &'static str, result: Result<T>) -> Result<T> {
        let mut problems = self.problems.lock();
        match &result {
            Ok(_) => drop(problems.remove(stage)),
            Err(error) => {
                let problem = format!("{stage}: {error}");
                if problems.insert(stage, problem.clone()).as_ref() != Some(&problem) {
                    tracing::warn!("{problem}");
                }
            }
        }
        result
    }

    /// Settles one batch. Returns whether that reached the end of the raw journal as it was.
    pub fn settle_some(&self, last: LastRecord) -> Result<bool> {
        self.settle_batch(&mut self.settler.lock(), self.raw.tail().end, last)
    }

    /// Settles and indexes all that has been recorded.
    pub fn flush(&self) -> Result<()> {
        self.flushed().map(drop)
    }

    fn flushed(&self) -> Result<MutexGuard<'_, Option<Settler>>> {
        let (end, mut settler) = (self.raw.tail().end, self.settler.lock());
        while !self.settle_batch(&mut settler, end, LastRecord::Settle)? {}
        Ok(settler)
    }

    fn settle_batch(
        &self,
        slot: &mut Option<Settler>,
        end: crate::store::frames::Pos,
        last: LastRecord,
    ) -> Result<bool> {
        let mut attempt = |budget, last_of_batch| {
            let mut settler = slot.take().map_or_else(|| Settler::open(&self.store), Ok)?;
            let done = settler.settle(end, budget, last_of_batch)?;
            if done && last == LastRecord::Settle {
                settler.settle(end, 0, LastRecord::Settle)?;
            }
            *slot = Some(settler);
            Ok::<_, Error>(done)
        };
        let tight = self.store.ballast.hold().is_err();
        let settled =
            match if tight { attempt(TIGHT_BATCH, LastRecord::Settle) } else { attempt(BATCH, LastRecord::MayMerge) } {
                Err(error) if error.is_disk_full() && !tight => {
                    self.store.ballast.release();
                    attempt(TIGHT_BATCH, LastRecord::Settle)
                }
                other => other,
            };
        if matches!(settled, Ok(false)) {
            // Pijul can start on this batch while the next is settled.
            self.settled.ring();
        }
        self.track("indexing is paused, while recording goes on", settled)
    }

    /// History as far as it is settled.
    pub fn history(&self) -> Result<History> {
        History::open_as_indexed(&self.store.dir)
    }

    /// Takes Pijul one transaction further. Returns whether there was anything that it could do.
    /// `until` is a boundary to stop at; without one, saves that may go on are left for later.
    pub fn export_some(&self, until: Option<Seq>) -> Result<bool> {
        self.export_batch(&mut self.repository.lock(), until)
    }

    fn export_batch(&self, slot: &mut Option<Repository>, until: Option<Seq>) -> Result<bool> {
        let config = self.store.config();
        let exported = (|| {
            let mut repository =
                slot.take().map_or_else(|| Repository::open(&self.store.disk, &self.store.dir, &config.channel), Ok)?;
            if until.is_some_and(|until| until <= repository.seq()) {
                *slot = Some(repository);
                return Ok(false);
            }
            let (now, recorded, history) = (Time::now().as_nanos(), self.raw.tail().seq, self.history()?);
            // A save may go on in what is not settled yet.
            let known_until = if history.seq == recorded { now } else { history.progress.time };
            let ripe = if until.is_some() { i64::MAX } else { known_until.saturating_sub(config.quiet_nanos()) };
            let advanced = repository.advance(&history, until.unwrap_or(Seq::MAX).min(history.seq), ripe)?;
            *slot = Some(repository);
            history.index.shrink_log()?;
            Ok(advanced)
        })();
        self.track("Pijul is paused, while recording goes on", exported).map_err(|error: Error| match error.hint {
            None if error.errno.is_none() => {
                error.hint("history is safe in the journal; `everfs verify --repair` rebuilds the repository from it")
            }
            _ => error,
        })
    }

    /// Returns once all up to `seq`, which is a boundary, is durable, indexed and in Pijul.
    pub fn sync(&self, seq: Seq) -> Result<()> {
        self.flush()?;
        while self.export_some(Some(seq))? {}
        Ok(())
    }
}
