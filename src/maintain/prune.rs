//! Carries out pruning: thins out old versions, or drops whole moments.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::condense::condense;
use super::largest::{largest_paths, tally};
use super::notes::{Runaways, UpkeepNotes};
use super::pipeline::Pipeline;
use super::prune_plan::{PijulFate, Pressure, PrunePlan, marked_moments, moments_left_by_cut};
use super::selection::{PruneChoice, ThinnedPath};
use super::thin::thin;
use crate::backup::Lag;
use crate::history::History;
use crate::opcode::Seq;
use crate::revert::Attempts;
use crate::store::{Config, Settler};
use crate::time::Time;
use crate::{Error, Result, disk, pijul, text};

/// Why history is pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PruneCause {
    /// By a command, which always has the Pijul repository rebuilt, to return its share of the space.
    Asked,
    /// By the daemon, which does that only in a store that allows it.
    Automatic,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Pruned {
    /// Nothing later than this was touched. `None` if nothing was.
    pub before: Option<Seq>,
    pub bytes_before: u64,
    pub bytes_after: u64,
    /// Why the store is still over its limit.
    pub warning: Option<String>,
    /// The paths that lost single versions. If there are none, whole moments went.
    #[serde(default)]
    pub thinned: Vec<ThinnedPath>,
    /// The Pijul repository still had what was pruned earlier, and was removed.
    #[serde(default)]
    pub reclaimed_pijul: bool,
}

impl Pruned {
    pub fn is_rewritten(&self) -> bool {
        self.before.is_some() || self.reclaimed_pijul
    }

    /// Takes in the pruning that came next.
    pub fn add(&mut self, next: Self) {
        self.before = self.before.max(next.before);
        self.bytes_after = next.bytes_after;
        self.warning = next.warning;
        self.thinned.extend(next.thinned);
    }
}

impl Pipeline {
    /// Drops what is before `before`, and as much as the size limit and the floor of free space ask for.
    pub fn prune(&self, before: Option<Seq>, cause: PruneCause) -> Result<Pruned> {
        // Without a note of a jump, history would seem older than it is.
        self.clock.lock().note_jump(&self.store, self.raw.tail().seq)?;
        self.prune_at(before, cause, Time::now().as_nanos())
    }

    /// As [`Self::prune`], at the time `now`.
    pub fn prune_at(&self, before: Option<Seq>, cause: PruneCause, now: i64) -> Result<Pruned> {
        let config = self.store.config();
        let is_needed = cause == PruneCause::Asked || Pressure::of(&self.store.dir, config.max_size).is_felt();
        let outrun = if cause == PruneCause::Automatic { self.give_way_to_backup(now)? } else { None };
        if before.is_some() {
            // Or the commands and prompts of the runs that go could stay in what is left of the raw journal.
            self.raw.roll().or_else(|error| if error.is_disk_full() { Ok(()) } else { Err(error) })?;
        }
        // On a full disk the last records may not fit. They stay in the raw journal.
        if is_needed
            && let Err(error) = self.flush()
            && !error.is_disk_full()
        {
            return Err(error);
        }
        let may_rebuild = cause == PruneCause::Asked || config.prunes_pijul;
        let pijul = if may_rebuild { PijulFate::Rebuilt } else { PijulFate::Kept };
        let mut report = Pruned { bytes_before: disk::usage(&self.store.dir), ..Pruned::default() };
        if let Some(seq) = before {
            report.before = self.cut(seq, &BTreeSet::new(), pijul)?;
        }
        if cause == PruneCause::Asked && report.before.is_none() {
            report.reclaimed_pijul = self.remove_outdated_pijul()?;
        }
        if is_needed && !report.reclaimed_pijul {
            self.relieve(pijul, now, &mut report)?;
        }
        report.bytes_after = disk::usage(&self.store.dir);
        if cause == PruneCause::Automatic {
            self.announce(&report, pijul, now);
            if let Some(lag) = outrun.filter(|_| report.before.is_some()) {
                tracing::warn!("the store's disk was nearly full, so history was pruned although the backup {lag}");
                self.note(|notes| notes.backup_outrun = Some(now));
            }
        }
        if let Err(over) = self.track("size limit", self.check_size(report.bytes_after)) {
            report.warning = Some(over.message);
        }
        Ok(report)
    }

    /// Fails if pruning would take what the backup may lack, and can wait. If the disk is nearly full it cannot,
    /// and is told what the backup lacks.
    fn give_way_to_backup(&self, now: i64) -> Result<Option<String>> {
        let pressure = Pressure::of(&self.store.dir, self.store.config().max_size);
        if !pressure.is_felt() {
            return Ok(None);
        }
        // Whatever keeps this from being told must not fill the disk.
        let lag = Lag::of_store(&self.store.dir).unwrap_or(Lag::First);
        match lag.describe() {
            Some(lacking) if pressure.low.is_none() && lag.is_serious(now) => {
                Err(Error::new(format!("the store is over its limit, but the backup {lacking}, and comes first")))
            }
            lacking => Ok(lacking.filter(|_| pressure.low.is_some())),
        }
    }

    /// Stops short of the limit when there is no more that may go, or that is worth taking.
    fn relieve(&self, pijul: PijulFate, now: i64, report: &mut Pruned) -> Result<()> {
        let limit = self.store.config().max_size;
        loop {
            let pressure = Pressure::of(&self.store.dir, limit);
            let history = self.history()?;
            let reached = match PrunePlan::make(&history, &self.store.dir, &pressure, pijul, now)? {
                PrunePlan::Nothing => None,
                PrunePlan::Cut { before, rescued } => self.cut(before, &rescued, pijul)?,
                PrunePlan::Thin { selection, protected, runaways } => {
                    self.thin(&history, &selection, protected, pijul)?;
                    if !runaways.is_empty() {
                        let paths = runaways.iter().map(ToString::to_string).collect();
                        self.note(|notes| notes.runaways = Some(Runaways { time: now, paths }));
                    }
                    report.thinned.extend(selection.summary());
                    selection.taken.values().flatten().map(|version| version.until).max()
                }
            };
            report.before = report.before.max(reached);
            if reached.is_none() || disk::usage(&self.store.dir) >= pressure.size {
                return Ok(());
            }
        }
    }

    /// Fails with what takes the space, if a store of `size` is over its limit.
    pub fn check_size(&self, size: u64) -> Result<()> {
        let config = self.store.config();
        if size <= config.max_size {
            return Ok(());
        }
        let largest = largest_paths(&self.store.dir)?;
        let listed: Vec<String> = largest
            .iter()
            .map(|large| format!("{} ({})", text::escape(large.path.as_bytes()), text::size(large.bytes)))
            .collect();
        let mut message = format!(
            "the store takes {}, over its limit of {}, and marks and the last seven days are always kept; most was written to {}. \
             List such paths in .everfsignore, or use `everfs prune --before` or `--max-size`",
            text::size(size),
            text::size(config.max_size),
            listed.join(", "),
        );
        if !config.prunes_pijul {
            let bytes = text::size(disk::usage(&pijul::dir(&self.store.dir)));
            message += &format!(". Pijul takes {bytes}, which only `everfs prune` reclaims");
        }
        Err(Error::new(message))
    }

    /// Tells of pruning that nobody asked for.
    fn announce(&self, report: &Pruned, pijul: PijulFate, now: i64) {
        if let Some(seq) = report.before {
            let sizes = format!("from {} to {}", text::size(report.bytes_before), text::size(report.bytes_after));
            tracing::info!("history before {seq} was pruned, and the store went {sizes}");
            if pijul == PijulFate::Rebuilt {
                tracing::warn!("the Pijul repository was rewritten; clones of it must be made again");
                self.note(|notes| notes.pijul_rebuilt = Some(now));
            }
        }
        // Without it, `status` only takes longer.
        let _ = self.history().and_then(|history| tally(&self.store, &history));
    }

    /// What has been done stands, even if there is no room for a note of it.
    fn note(&self, change: impl FnOnce(&mut UpkeepNotes)) {
        if let Err(error) = UpkeepNotes::change(&self.store, change) {
            tracing::warn!("{error}");
        }
    }

    /// Removes the Pijul repository if the store is too large and history has been pruned without it.
    fn remove_outdated_pijul(&self) -> Result<bool> {
        let generation = self.store.head()?.generation;
        let is_outdated = UpkeepNotes::load(&self.store.dir).pijul_generation < generation;
        let config = self.store.config();
        if !is_outdated || config.prunes_pijul || !Pressure::of(&self.store.dir, config.max_size).is_felt() {
            return Ok(false);
        }
        self.remove_pijul(&mut self.repository.lock())?;
        UpkeepNotes::change(&self.store, |notes| notes.pijul_generation = generation)?;
        Ok(true)
    }

    fn thin(
        &self,
        planned: &History,
        selection: &PruneChoice,
        protected: BTreeSet<Seq>,
        pijul: PijulFate,
    ) -> Result<()> {
        self.rewrite_for_pruning(pijul, |history, held, settler| {
            // Nodes are numbered anew by a rewrite.
            if history.progress.generation != planned.progress.generation {
                return Err(Error::new("history was rewritten meanwhile").hint("run the command again"));
            }
            let mut protected = protected.clone();
            protected.extend(marked_moments(history, &self.store.dir)?);
            if let Some(position) = held {
                protected.insert(position);
            }
            self.store.configure(Config::allow_thinning)?;
            let reverting_pids = Attempts::read(&self.store.dir)?.pids();
            thin(history, selection.taken.values().flatten(), &protected, &reverting_pids, settler)
        })
    }

    /// Drops the moments before `before`. Returns how far that reached, if there was anything to drop.
    fn cut(&self, mut before: Seq, rescued: &BTreeSet<Seq>, pijul: PijulFate) -> Result<Option<Seq>> {
        if pijul == PijulFate::Kept {
            // Its worker may not have opened it yet.
            self.export_some(Some(Seq::ZERO))?;
            // Pijul goes on from where it is, and needs every moment from there on.
            before = before.min(pijul::position(&self.store.dir));
        }
        let kept_of = |history: &History| {
            let marked = marked_moments(history, &self.store.dir)?;
            moments_left_by_cut(history, &(&marked | rescued), before)
        };
        let history = self.history()?;
        let Some(planned) = kept_of(&history)? else { return Ok(None) };
        // A mark or a pin may have been added since.
        self.rewrite_for_pruning(pijul, |history, _, settler| {
            condense(history, kept_of(history)?.as_ref().unwrap_or(&planned), settler)
        })?;
        Ok(Some(before.min(history.seq)))
    }

    /// Replaces the journal by what `write` appends. If Pijul is kept, that is given the moment from
    /// which Pijul goes on.
    fn rewrite_for_pruning(
        &self,
        pijul: PijulFate,
        write: impl Fn(&History, Option<Seq>, &mut Settler) -> Result<()>,
    ) -> Result<()> {
        let mut repository = self.repository.lock();
        let mut slot = self.settler.lock();
        if pijul == PijulFate::Kept {
            self.export_batch(&mut repository, Some(Seq::ZERO))?;
            if let Some(repository) = &*repository {
                repository.hold_position()?;
            }
            let position = pijul::position(&self.store.dir);
            return self.rewrite(&mut slot, |history, settler| write(history, Some(position), settler));
        }
        let generation = self.store.head()?.generation;
        // Pijul goes only once the new journal is written, and before that takes the old one's place.
        let mut rewritten = self.rewrite(&mut slot, |history, settler| {
            write(history, None, settler)?;
            self.remove_pijul(&mut repository)
        });
        if rewritten.as_ref().is_err_and(Error::is_disk_full) && self.store.head()?.generation == generation {
            // The new journal needs Pijul's space.
            self.remove_pijul(&mut repository)?;
            rewritten = self.rewrite(&mut slot, |history, settler| write(history, None, settler));
        }
        rewritten?;
        if !self.store.config().prunes_pijul {
            self.note(|notes| notes.pijul_generation = generation + 1);
        }
        Ok(())
    }
}
