//! Decides what pruning takes, without changing anything.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use super::ages::{Ages, DAY};
use super::costs::Costs;
use super::notes::UpkeepNotes;
use super::selection::{PruneChoice, ThinnedPath, weight};
use super::survey::{OPCODE_BYTES, PastVersion, PathVersions, survey};
use crate::history::{History, Moments};
use crate::opcode::{RelPath, RunId, Seq};
use crate::store::{self, FreeSpace};
use crate::time::Time;
use crate::{Result, disk, pijul};

/// The share of its limit that a store is pruned down to. Going well below the limit keeps that
/// from happening again at once.
const TARGET_SHARE: f64 = 0.8;
/// The size limit never takes anything younger than this.
const PROTECTED_NANOS: i64 = 7 * DAY;
/// Pruning reads all of the store, so it is only done to free one part in this many of it.
const WORTHWHILE: u64 = 50;
/// A path with fewer recent versions is no runaway, however large they are.
const RUNAWAY_VERSIONS: usize = 8;
/// Each moment that stays of history that is cut off takes a walk of its whole tree.
const MAX_RESCUED_MOMENTS: usize = 200;

/// What happens to the Pijul repository when history is rewritten.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PijulFate {
    Rebuilt,
    Kept,
}

/// How far a store is from where it should be.
pub(super) struct Pressure {
    pub size: u64,
    pub limit: u64,
    /// `None` unless the disk is below its floor.
    pub low: Option<FreeSpace>,
}

pub(super) enum PrunePlan {
    Nothing,
    Thin {
        selection: PruneChoice,
        /// The moments at which every file stays whole, besides marks and pins.
        protected: BTreeSet<Seq>,
        /// The paths that lose recent versions.
        runaways: Vec<RelPath>,
    },
    /// All moments before `before` go, but for marks, pins and the `rescued`.
    Cut {
        before: Seq,
        rescued: BTreeSet<Seq>,
    },
}

impl Pressure {
    pub(super) fn of(store_dir: &Path, limit: u64) -> Self {
        Self { size: disk::usage(store_dir), limit, low: FreeSpace::of(store_dir).filter(|space| space.is_low()) }
    }

    pub(super) fn is_felt(&self) -> bool {
        self.size > self.limit || self.low.is_some()
    }

    fn over_target(&self) -> u64 {
        if self.size <= self.limit { 0 } else { self.size - (self.limit as f64 * TARGET_SHARE) as u64 }
    }

    fn under_floor(&self) -> u64 {
        self.low.map_or(0, |space| 2 * space.floor - space.free)
    }
}

/// The moments with a mark or a pin.
pub(super) fn marked_moments(history: &History, store_dir: &Path) -> Result<BTreeSet<Seq>> {
    let marked = history.marks()?.into_iter().map(|mark| mark.seq);
    Ok(marked.chain(store::pins(store_dir)?.iter().map(|pin| pin.seq)).collect())
}

struct PrunePlanner<'a> {
    history: &'a History,
    pressure: &'a Pressure,
    ages: Ages,
    paths: Vec<PathVersions>,
    marked: BTreeSet<Seq>,
    /// The last moment that is more than seven days old.
    horizon: Seq,
    /// How many bytes of the store go with each byte of history: Pijul has a copy of it.
    leverage: f64,
}

impl PrunePlan {
    pub(super) fn make(
        history: &History,
        store_dir: &Path,
        pressure: &Pressure,
        pijul: PijulFate,
        now: i64,
    ) -> Result<Self> {
        if !pressure.is_felt() {
            return Ok(Self::Nothing);
        }
        let ages = Ages::of(history, &UpkeepNotes::load(store_dir).clock_jumps, now)?;
        let horizon = ages.last_older_than(PROTECTED_NANOS).min(history.seq);
        if horizon == Seq::ZERO && pressure.low.is_none() {
            return Ok(Self::Nothing);
        }
        let costs = Costs::of(history, store_dir)?;
        let paths = survey(history, &ages, &costs)?;
        let pijul_bytes = if pijul == PijulFate::Rebuilt { disk::usage(&pijul::dir(store_dir)) } else { 0 };
        let leverage = pressure.size as f64 / pressure.size.saturating_sub(pijul_bytes).max(1) as f64;
        let marked = marked_moments(history, store_dir)?;
        let planner = PrunePlanner { history, pressure, ages, paths, marked, horizon, leverage };
        planner.plan(costs.run_edges.range(horizon..).copied().collect())
    }
}

impl PrunePlanner<'_> {
    /// `run_edges` are those of the last seven days.
    fn plan(&self, run_edges: BTreeSet<Seq>) -> Result<PrunePlan> {
        let worthwhile = self.scaled(self.pressure.size / WORTHWHILE);
        let excess = self.scaled(self.pressure.size.saturating_sub(self.pressure.limit));
        let mut selection = self.old_versions(excess, worthwhile);
        let runaways = self.add_runaways(&mut selection, &run_edges);
        if selection.bytes < worthwhile.max(1) && runaways.is_empty() {
            // Dropping the opcodes of old history keeps deleted files, so it comes before taking those.
            if let Some(cut) = self.cut(excess)? {
                return Ok(cut);
            }
            self.add_last_versions(&mut selection, excess);
        }
        if selection.bytes < worthwhile.max(1) && runaways.is_empty() {
            return Ok(PrunePlan::Nothing);
        }
        let mut protected = run_edges;
        if runaways.is_empty() {
            protected.insert(self.horizon);
        }
        Ok(PrunePlan::Thin { selection, protected, runaways })
    }

    /// The bytes of history that have to go for the store to shrink by `bytes`.
    fn scaled(&self, bytes: u64) -> u64 {
        (bytes as f64 / self.leverage) as u64
    }

    /// The versions that no mark or pin needs, and for which `may_go` holds.
    fn candidates(&self, may_go: impl Fn(&PastVersion) -> bool) -> Vec<PathVersions> {
        let narrowed = self.paths.iter().map(|all| {
            let versions = all.versions.iter().filter(|version| may_go(version) && !is_at(version, &self.marked));
            PathVersions { path: all.path.clone(), versions: versions.copied().collect() }
        });
        narrowed.filter(|candidate| !candidate.versions.is_empty()).collect()
    }

    fn old_versions(&self, excess: u64, worthwhile: u64) -> PruneChoice {
        let mut candidates = self.candidates(|version| version.until <= self.horizon && !version.is_last);
        // Where that cannot bring the store under its limit, a path that takes little space keeps all.
        if excess == 0 || candidates.iter().map(weight).sum::<u64>() < excess {
            candidates.retain(|candidate| weight(candidate) >= worthwhile / 2);
        }
        let mut selection = PruneChoice::default();
        selection.thin(candidates, self.scaled(self.pressure.over_target().max(self.pressure.under_floor())));
        selection
    }

    /// Takes recent versions of the paths that are filling the disk. Returns those paths.
    fn add_runaways(&self, selection: &mut PruneChoice, run_edges: &BTreeSet<Seq>) -> Vec<RelPath> {
        let Some(space) = self.pressure.low else { return Vec::new() };
        if selection.bytes >= self.scaled(space.floor - space.free) && selection.bytes > 0 {
            return Vec::new();
        }
        let mut candidates =
            self.candidates(|version| version.until > self.horizon && !version.is_last && !is_at(version, run_edges));
        let least = self.scaled(space.floor / 4);
        candidates.retain(|candidate| candidate.versions.len() >= RUNAWAY_VERSIONS && weight(candidate) >= least);
        selection.thin(candidates, self.scaled(self.pressure.under_floor()));
        let recent = selection.taken.iter().filter(|(_, taken)| taken.iter().any(|one| one.until > self.horizon));
        recent.map(|(path, _)| path.clone()).collect()
    }

    /// They are only taken if that brings the store under its limit.
    fn add_last_versions(&self, selection: &mut PruneChoice, excess: u64) {
        let candidates = self.candidates(|version| version.until <= self.horizon && version.is_last);
        if excess > 0 && selection.bytes + candidates.iter().map(weight).sum::<u64>() >= excess {
            let wanted = excess.max(self.scaled(self.pressure.size / WORTHWHILE));
            selection.thin(candidates, wanted);
        }
    }

    /// Thinning leaves every opcode that makes, moves or deletes a file. Where those take the
    /// space, the oldest moments go altogether.
    fn cut(&self, excess: u64) -> Result<Option<PrunePlan>> {
        let index = &self.history.index;
        let opcodes = self.ages.opcodes_up_to(self.horizon);
        // What still exists has to be written out again.
        let bytes = opcodes.saturating_sub(index.links_gained(Seq::ZERO, self.horizon)?.len() as u64) * OPCODE_BYTES;
        if excess == 0 || bytes < excess || bytes < self.pressure.size / 4 {
            return Ok(None);
        }
        let share = self.pressure.over_target() as f64 / bytes as f64;
        let spared = (opcodes as f64 * (1.0 - share.min(1.0))) as u64;
        let before = self.ages.nth_opcode(opcodes - spared);
        Ok(Some(PrunePlan::Cut { before, rescued: self.moments_with_deleted_files(before) }))
    }

    /// A few moments before `before`, which between them have the last versions of deleted files.
    /// Where not all fit, those come first that lasted longest, which temporary files do not.
    fn moments_with_deleted_files(&self, before: Seq) -> BTreeSet<Seq> {
        let candidates = self.candidates(|version| version.is_last && version.until <= before);
        let mut lasts: Vec<PastVersion> = candidates.into_iter().flat_map(|candidate| candidate.versions).collect();
        lasts.sort_by_key(|version| version.age - self.ages.at(version.seq));
        let mut rescued = BTreeSet::new();
        for version in lasts {
            if rescued.len() < MAX_RESCUED_MOMENTS && !is_at(&version, &rescued) {
                rescued.insert(version.until.previous());
            }
        }
        rescued
    }
}

/// Whether one of the moments has this version.
fn is_at(version: &PastVersion, moments: &BTreeSet<Seq>) -> bool {
    moments.range(version.seq..).next().is_some_and(|&seq| seq < version.until)
}

/// What `everfs prune` would take.
#[derive(Debug, Default)]
pub(crate) struct PrunePreview {
    /// The moments before this go, apart from marks and the bases of workspaces.
    pub before: Option<Seq>,
    /// How many saves there are up to then.
    pub saves: u64,
    /// Deleted files whose last version goes with those moments.
    pub deleted_files: Vec<RelPath>,
    /// The runs that can then no longer be undone.
    pub runs: Vec<RunId>,
    /// What the size limit takes, at most.
    pub thinned: Vec<ThinnedPath>,
}

impl PrunePreview {
    pub(crate) fn of(history: &History, store_dir: &Path, before: Option<Seq>, limit: u64) -> Result<Self> {
        let pressure = Pressure::of(store_dir, limit);
        let mut preview = Self::default();
        let mut marked = marked_moments(history, store_dir)?;
        let mut cut = before;
        match PrunePlan::make(history, store_dir, &pressure, PijulFate::Rebuilt, Time::now().as_nanos())? {
            PrunePlan::Thin { selection, .. } => preview.thinned = selection.summary(),
            PrunePlan::Cut { before, rescued } if cut.is_none() => {
                cut = Some(before);
                marked.extend(rescued);
            }
            PrunePlan::Cut { before, .. } => cut = cut.max(Some(before)),
            PrunePlan::Nothing => {}
        }
        if let Some(before) = cut
            && let Some(kept) = moments_left_by_cut(history, &marked, before)?
        {
            preview.add_cut(history, before, &kept)?;
        }
        Ok(preview)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.before.is_none() && self.thinned.is_empty()
    }

    fn add_cut(&mut self, history: &History, before: Seq, kept: &BTreeSet<Seq>) -> Result<()> {
        self.before = Some(before);
        let mut listed = HashSet::new();
        history.log(&RelPath::ROOT, Seq::ZERO, |save| {
            let is_deleted = history.is_still_deleted(&save, &mut listed)?;
            if save.seq > before {
                return Ok(true);
            }
            self.saves += 1;
            if is_deleted {
                let last = history.index.entry(save.node, save.seq)?.state.content_seq;
                if kept.range(last.min(save.seq)..save.seq).next().is_none() {
                    self.deleted_files.push(save.path);
                }
            }
            Ok(true)
        })?;
        self.runs = history.runs()?.iter().filter(|run| run.seq < before).map(|run| run.id).collect();
        Ok(())
    }
}

/// The moments up to `before` that stay: the `marked`, and the last. `None` if that drops nothing worth dropping.
pub(super) fn moments_left_by_cut(
    history: &History,
    marked: &BTreeSet<Seq>,
    before: Seq,
) -> Result<Option<BTreeSet<Seq>>> {
    let before = before.min(history.seq);
    let mut kept = BTreeSet::new();
    for &seq in marked.range(..before).chain([&before]) {
        kept.insert(Moments::of(history).kept_at(seq)?);
    }
    let moments = history.index.some_moments_up_to(before, kept.len() + 1)?;
    let imported = history.index.first_boundary()?.unwrap_or(Seq::MAX);
    let is_only_import = before <= imported && kept.len() == 1;
    let has_more = !is_only_import && moments.iter().any(|moment| !kept.contains(moment));
    Ok(has_more.then_some(kept))
}
