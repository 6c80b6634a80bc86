//! The few rules without which taking back the files of a `.git` one by one would break it.

use std::collections::BTreeSet;

use super::compound::{CompoundPlan, CompoundPlanner, Conflict, Edit, GitDirs, Goal, Scene, Stretch, Touched, Wanted};
use crate::Result;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::NodeVersion;

pub(super) struct DotGit;

impl CompoundPlanner for DotGit {
    fn plan(&self, scene: &Scene<'_>) -> Result<Vec<CompoundPlan>> {
        match scene.goal {
            Goal::TakeBack { touched, since, .. } => take_back(scene, touched, since),
            Goal::Restore { git: GitDirs::Restore, .. } => Ok(Vec::new()),
            Goal::Restore { at, paths, git: GitDirs::LeaveAlone } => {
                let mut claims = BTreeSet::new();
                for top in paths {
                    for seq in [at, scene.history.seq] {
                        claims.extend(scene.history.tree(top, seq)?.keys().filter_map(RelPath::git_dir));
                    }
                }
                Ok(vec![CompoundPlan { claims: claims.into_iter().collect(), ..CompoundPlan::default() }])
            }
        }
    }
}

fn take_back(scene: &Scene<'_>, touched: &Touched, since: Seq) -> Result<Vec<CompoundPlan>> {
    let history = scene.history;
    let mut plans = Vec::new();
    let mut rest = CompoundPlan::default();
    let mut shared: Vec<RelPath> = Vec::new();
    for (path, stretches) in touched.iter().filter(|(path, _)| path.git_dir().is_some()) {
        let (Some(first), Some(last)) = (stretches.first(), stretches.last()) else { continue };
        if shared.iter().any(|top| path.starts_with(top)) {
            continue;
        }
        if path.name() == b".git" && first.before.is_none() {
            if let Some(plan) = shared_repository(scene, touched, path)? {
                shared.push(path.clone());
                plans.push(plan);
            }
        } else if first.before.is_none() && is_shared_object(history, path, since)? {
            rest.claims.push(path.clone());
        } else if path.name() == b"index" {
            refreshed_index(history, path, first, last, &mut rest)?;
        }
    }
    plans.push(rest);
    Ok(plans)
}

/// A conflict if someone else has added to a repository that the selection made. Half of one is of no use.
fn shared_repository(scene: &Scene<'_>, touched: &Touched, git: &RelPath) -> Result<Option<CompoundPlan>> {
    let tree = scene.history.tree(git, scene.history.seq)?;
    if tree.keys().all(|path| touched.contains_key(path)) {
        return Ok(None);
    }
    let reason = "the repository was made, and then added to".into();
    let conflict = Conflict { path: git.clone(), reason, who: scene.last_other_author(git)?, way_on: None };
    let edits = tree.into_keys().rev().map(|path| Edit { path, wanted: Wanted::Absent }).collect();
    Ok(Some(CompoundPlan { claims: vec![git.clone()], edits, conflicts: vec![conflict], notes: Vec::new() }))
}

/// Whether `path` is in the object store of a repository or submodule from before `since`. Git
/// never changes an object, and someone else's commit may by now need this one.
fn is_shared_object(history: &History, path: &RelPath, since: Seq) -> Result<bool> {
    let Some(git) = path.git_dir().filter(|_| !path.name().ends_with(b".lock")) else { return Ok(false) };
    let Some(objects) = path.prefixes().skip(git.names().count()).find(|dir| dir.name() == b"objects") else {
        return Ok(false);
    };
    let owner = objects.parent();
    let repository = if owner.name() == b"lfs" { owner.parent() } else { owner };
    if repository != git && history.index.node_at(&repository.join(b"HEAD"), history.seq)?.is_none() {
        return Ok(false);
    }
    match history.index.node_at(&repository, history.seq)? {
        Some(node) => Ok(!history.index.paths_of(node, since)?.is_empty()),
        None => Ok(true),
    }
}

/// `git status` rewrites the index with new file times, which changes nothing that is staged.
fn refreshed_index(
    history: &History,
    path: &RelPath,
    first: &Stretch,
    last: &Stretch,
    plan: &mut CompoundPlan,
) -> Result<()> {
    let present = history.index.entry_at(path, history.seq)?;
    let is_alone = first.first == last.first;
    if is_alone && stage_the_same(history, present.as_ref(), last.after.as_ref())? {
        plan.claims.push(path.clone());
        plan.edits
            .push(Edit { path: path.clone(), wanted: first.before.clone().map_or(Wanted::Absent, Wanted::Version) });
    } else if stage_the_same(history, first.before.as_ref(), last.after.as_ref())? {
        plan.claims.push(path.clone());
    }
    Ok(())
}

fn stage_the_same(history: &History, one: Option<&NodeVersion>, other: Option<&NodeVersion>) -> Result<bool> {
    let (Some(one), Some(other)) = (one, other) else { return Ok(false) };
    let one = history.content(one, 1 << 30)?.unwrap_or_default();
    let other = history.content(other, 1 << 30)?.unwrap_or_default();
    let hashes = [gix::hash::Kind::Sha1, gix::hash::Kind::Sha256];
    Ok(hashes.into_iter().any(|hash| staged(&one, hash).is_some_and(|one| Some(one) == staged(&other, hash))))
}

/// What a Git index stages, if it is one that was written with this hash.
fn staged(bytes: &[u8], hash: gix::hash::Kind) -> Option<Vec<impl PartialEq + use<>>> {
    let (body, checksum) = bytes.split_at_checked(bytes.len().checked_sub(hash.len_in_bytes())?)?;
    let mut hasher = gix::hash::hasher(hash);
    hasher.update(body);
    if hasher.try_finalize().ok()?.as_bytes() != checksum && checksum.iter().any(|&byte| byte != 0) {
        return None;
    }
    let options = gix::index::decode::Options { thread_limit: Some(1), ..Default::default() };
    let (index, _) = gix::index::State::from_bytes(bytes, std::time::UNIX_EPOCH.into(), hash, options).ok()?;
    Some(
        index
            .entries()
            .iter()
            .map(|entry| (entry.path(&index).to_vec(), entry.id, entry.mode.bits(), entry.stage_raw()))
            .collect(),
    )
}
