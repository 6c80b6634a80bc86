//! An SQLite database is one thing together with its `-wal`, `-shm` and `-journal`.
//!
//! A log that is replayed onto another version of its database corrupts it. So if someone else has
//! changed one of these files, none of them is taken back on its own.

use std::collections::BTreeSet;

use super::compound::{CompoundPlan, CompoundPlanner, Conflict, Edit, Goal, Scene, Touched, Wanted};
use super::sqlite_logs::is_database;
use crate::Result;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::NodeVersion;

/// It holds nothing that is not in the others, and every reader writes to it.
const SHARED_MEMORY: &[u8] = b"-shm";
const SUFFIXES: [&[u8]; 4] = [b"", b"-wal", b"-journal", SHARED_MEMORY];

/// The names that would go together with `name`, the database's first.
pub(super) fn family(name: &[u8]) -> Vec<Vec<u8>> {
    let database = SUFFIXES[1..].iter().find_map(|suffix| name.strip_suffix(*suffix)).filter(|stem| !stem.is_empty());
    SUFFIXES.iter().map(|suffix| [database.unwrap_or(name), suffix].concat()).collect()
}

fn family_of(path: &RelPath) -> Vec<RelPath> {
    family(path.name()).iter().map(|name| path.parent().join(name)).collect()
}

/// `path`, and all that goes together with it at one of `moments`.
pub(super) fn with_companions(history: &History, path: &RelPath, moments: [Seq; 2]) -> Result<Vec<RelPath>> {
    let family = family_of(path);
    for seq in moments {
        if !path.is_root() && is_database(history, history.index.entry_at(&family[0], seq)?.as_ref())? {
            return Ok(family);
        }
    }
    Ok(vec![path.clone()])
}

pub(super) struct Databases;

impl CompoundPlanner for Databases {
    /// A restore takes all of a database's files to one moment, which needs no planning.
    fn plan(&self, scene: &Scene<'_>) -> Result<Vec<CompoundPlan>> {
        let Goal::TakeBack { touched, since, .. } = scene.goal else { return Ok(Vec::new()) };
        let families: BTreeSet<Vec<RelPath>> = touched.keys().map(family_of).collect();
        let mut plans = Vec::new();
        for family in families {
            if let Some(plan) = plan_family(scene, touched, since, family)? {
                plans.push(plan);
            }
        }
        Ok(plans)
    }
}

fn plan_family(scene: &Scene<'_>, touched: &Touched, since: Seq, family: Vec<RelPath>) -> Result<Option<CompoundPlan>> {
    let history = scene.history;
    let earliest = touched.get(&family[0]).and_then(|stretches| stretches.first()?.before.as_ref());
    let present = history.index.entry_at(&family[0], history.seq)?;
    if !is_database(history, present.as_ref())? && !is_database(history, earliest)? {
        return Ok(None);
    }
    let start = family.iter().filter_map(|path| touched.get(path)?.first()).map(|stretch| stretch.first.previous());
    let start = start.min().unwrap_or(since);
    let Some(dir) = history.index.node_at(&family[0].parent(), history.seq)? else { return Ok(None) };
    let at = |path: &RelPath, seq| {
        history.index.child(dir, path.name(), seq)?.map(|node| history.index.entry(node, seq)).transpose()
    };
    let mut is_changed_by_selection = false;
    let mut changed_by_others = None;
    for path in family.iter().filter(|path| !path.name().ends_with(SHARED_MEMORY)) {
        let mut known = at(path, start)?;
        let mut is_others = false;
        for stretch in touched.get(path).into_iter().flatten() {
            is_others |= !holds_the_same(history, known.as_ref(), stretch.before.as_ref())?;
            is_changed_by_selection |= !holds_the_same(history, stretch.before.as_ref(), stretch.after.as_ref())?;
            known = stretch.after.clone();
        }
        if is_others || !holds_the_same(history, known.as_ref(), at(path, history.seq)?.as_ref())? {
            changed_by_others.get_or_insert(path);
        }
    }
    // One that has been moved or deleted since is the generic planner's to follow.
    let Some(changed) = changed_by_others.filter(|_| present.is_some()) else { return Ok(None) };
    let mut plan = CompoundPlan { claims: family.clone(), ..CompoundPlan::default() };
    if is_changed_by_selection {
        let reason = "the database was written to again".into();
        let who = scene.last_other_author(changed)?;
        plan.conflicts.push(Conflict { path: family[0].clone(), reason, who, way_on: None });
        for path in family.iter().rev() {
            plan.edits
                .push(Edit { path: path.clone(), wanted: at(path, start)?.map_or(Wanted::Absent, Wanted::Version) });
        }
    }
    Ok(Some(plan))
}

/// An empty log is as good as none.
fn holds_the_same(history: &History, one: Option<&NodeVersion>, other: Option<&NodeVersion>) -> Result<bool> {
    let has_bytes = |version: &&NodeVersion| version.state.size > 0;
    match (one.filter(has_bytes), other.filter(has_bytes)) {
        // History does not vouch for a version that was thinned out, but nobody has written to it.
        (Some(one), Some(other)) if one == other => Ok(true),
        (Some(one), Some(other)) => history.same_content(one, other),
        (one, other) => Ok(one.is_none() && other.is_none()),
    }
}
