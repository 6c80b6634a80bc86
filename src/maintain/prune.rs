//! Drops old history, and keeps the moments that have a mark or a pin.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::condense::condense;
use super::pipeline::Pipeline;
use crate::history::{History, Moments};
use crate::opcode::Seq;
use crate::pijul::PijulRepository;
use crate::store::{self, Settler};
use crate::time::Time;
use crate::{Error, Result, disk, text};

/// The share of its limit that a store is pruned down to. Going well below the limit keeps that
/// from happening again at once.
const TARGET_SHARE: f64 = 0.8;
/// The size limit never takes anything younger than this.
const PROTECTED_NANOS: i64 = 7 * 24 * 3600 * 1_000_000_000;

/// Why history is pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PruneCause {
    /// By a command. Only then may the Pijul repository be rebuilt, which is what returns its share
    /// of the space.
    Asked,
    /// The daemon has found the store over its size limit.
    OverLimit,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Pruned {
    /// The moments before this are gone, apart from marks. `None` if nothing was dropped.
    pub before: Option<Seq>,
    pub bytes_before: u64,
    pub bytes_after: u64,
    /// Why the store is still over its limit.
    pub warning: Option<String>,
}

impl Pipeline {
    /// Drops what is before `before`, or else as much as the size limit asks for.
    pub fn prune(&self, before: Option<Seq>, cause: PruneCause) -> Result<Pruned> {
        // On a full disk the last records may not fit. They stay in the raw journal.
        if let Err(error) = self.flush()
            && !error.is_disk_full()
        {
            return Err(error);
        }
        let mut report = Pruned { bytes_before: disk::usage(&self.store.dir), ..Pruned::default() };
        if let Some(seq) = before
            && self.drop_before(seq, cause)?
        {
            report.before = Some(seq);
        }
        self.shrink_to_limit(cause, &mut report)?;
        if let Err(over) = self.track("size limit", self.check_size(report.bytes_after)) {
            report.warning = Some(over.message);
        }
        Ok(report)
    }

    /// Stops short of the limit when there is no more that may go.
    fn shrink_to_limit(&self, cause: PruneCause, report: &mut Pruned) -> Result<()> {
        let limit = self.store.config().max_size;
        let oldest_protected = Moments::of(&self.history()?).seq_at(Time::now().as_nanos() - PROTECTED_NANOS)?;
        report.bytes_after = disk::usage(&self.store.dir);
        while report.bytes_after > limit {
            let excess = 1.0 - TARGET_SHARE * limit as f64 / report.bytes_after as f64;
            let seq = self.cut_for(excess)?.min(oldest_protected);
            if !self.drop_before(seq, cause)? {
                break;
            }
            report.before = Some(seq);
            report.bytes_after = disk::usage(&self.store.dir);
        }
        Ok(())
    }

    /// Where to prune for `share` of the history to go.
    fn cut_for(&self, share: f64) -> Result<Seq> {
        let history = self.history()?;
        Ok(history.index.seq_at_share_written(share)?.unwrap_or(history.seq))
    }

    /// Fails with what takes the space, if a store of `size` is over its limit.
    pub fn check_size(&self, size: u64) -> Result<()> {
        let limit = self.store.config().max_size;
        if size <= limit {
            return Ok(());
        }
        let heaviest = self.history()?.index.heaviest_paths()?;
        let listed: Vec<String> =
            heaviest.iter().map(|written| format!("{} ({})", written.path, text::size(written.bytes))).collect();
        Err(Error::new(format!(
            "the store takes {}, over its limit of {}, and marks and the last seven days are always kept; most was written to {}. \
             List such paths in .everfsignore, or use `everfs prune --before` or `--max-size`",
            text::size(size),
            text::size(limit),
            listed.join(", "),
        )))
    }

    /// Returns whether there was anything to drop.
    fn drop_before(&self, mut seq: Seq, cause: PruneCause) -> Result<bool> {
        let mut repository = self.repository.lock();
        let mut settler = self.settler.lock();
        if cause == PruneCause::OverLimit {
            // Its worker may not have opened it yet.
            self.export_batch(&mut repository, Some(Seq::ZERO))?;
            // Pijul goes on from where it is, so that moment has to stay unless it starts over.
            seq = seq.min(repository.as_ref().map_or(Seq::ZERO, PijulRepository::seq));
        }
        let history = self.history()?;
        let seq = seq.min(history.seq);
        let kept = self.moments_to_keep(&history, seq)?;
        if !has_more_than(&history, &kept, seq)? {
            return Ok(false);
        }
        match cause {
            PruneCause::Asked => self.condense_without_pijul(&mut repository, &mut settler, &history, &kept)?,
            PruneCause::OverLimit => {
                if let Some(repository) = &*repository {
                    repository.hold_position()?;
                }
                self.rewrite(&mut settler, |history, settler| condense(history, &kept, settler))?;
            }
        }
        Ok(true)
    }

    /// The moments up to `seq` that stay: those with a mark or a pin, and the last.
    fn moments_to_keep(&self, history: &History, seq: Seq) -> Result<BTreeSet<Seq>> {
        let marked = history.marks()?.into_iter().map(|mark| mark.seq);
        let pinned = store::pins(&self.store.dir)?;
        let mut kept: BTreeSet<Seq> = marked.chain(pinned).filter(|&kept| kept < seq).collect();
        kept.insert(Moments::of(history).kept_at(seq)?);
        Ok(kept)
    }

    /// Rewrites the journal of `old`, and removes the Pijul repository.
    fn condense_without_pijul(
        &self,
        repository: &mut Option<PijulRepository>,
        slot: &mut Option<Settler>,
        old: &History,
        kept: &BTreeSet<Seq>,
    ) -> Result<()> {
        // Pijul goes only once the new journal is written, and before that takes the old one's place.
        let rewritten = self.rewrite(slot, |history, settler| {
            condense(history, kept, settler)?;
            self.remove_pijul(repository)
        });
        if rewritten.as_ref().is_err_and(Error::is_disk_full) && !old.is_outdated() {
            // The new journal needs Pijul's space.
            self.remove_pijul(repository)?;
            return self.rewrite(slot, |history, settler| condense(history, kept, settler));
        }
        rewritten
    }
}

/// Whether history up to `seq` has moments worth dropping, beside those that are `kept`.
fn has_more_than(history: &History, kept: &BTreeSet<Seq>, seq: Seq) -> Result<bool> {
    let moments = history.index.some_moments_up_to(seq, kept.len() + 1)?;
    let imported = history.index.first_boundary()?.unwrap_or(Seq::MAX);
    let is_only_import = seq <= imported && kept.len() == 1;
    Ok(!is_only_import && moments.iter().any(|moment| !kept.contains(moment)))
}
