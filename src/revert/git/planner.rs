//! Gives each repository its plan: it is merged, left alone, or removed as a whole.

use std::collections::BTreeSet;

use super::activity::work_of_others;
use super::dir::{GitDir, RefStorage, RepositoryFormat};
use super::draft::Draft;
use super::find::{self, FoundRepository};
use super::layout::{SERVER_INFO, is_managed};
use super::merge::RepositoryMerge;
use super::objects::ObjectStore;
use super::refs::RefReader;
use super::timeline::GitTimeline;
use super::worktrees;
use crate::opcode::RelPath;
use crate::revert::compound::{CompoundPlan, CompoundPlanner, Conflict, Edit, GitDirs, Goal, Scene, Wanted};
use crate::{Error, ErrorKind, Result};

/// In nanoseconds. A repository whose files are older than their arrival by more was moved in, not made.
const MOVED_IN_AGE: i64 = 5_000_000_000;

pub(crate) struct GitPlanner;

impl CompoundPlanner for GitPlanner {
    fn plan(&self, scene: &Scene<'_>) -> Result<Vec<CompoundPlan>> {
        let repositories = match scene.goal {
            Goal::TakeBack { touched, since, .. } => find::for_take_back(scene.history, touched, since)?,
            Goal::Restore { at, paths, .. } => find::for_restore(scene.history, paths, at)?,
        };
        let leaves_alone = matches!(scene.goal, Goal::Restore { git: GitDirs::LeaveAlone, .. });
        let mut plans = Vec::new();
        for found in repositories {
            plans.push(match found {
                FoundRepository::Lasting(GitDir { top, .. })
                | FoundRepository::New(GitDir { top, .. })
                | FoundRepository::Gone { top, .. }
                    if leaves_alone =>
                {
                    leave_alone(scene, top)?
                }
                FoundRepository::Gone { locks, .. } => CompoundPlan { claims: locks, ..CompoundPlan::default() },
                FoundRepository::Lasting(dir) => plan_or_refuse(scene, &dir, merge)?,
                FoundRepository::New(dir) => plan_or_refuse(scene, &dir, plan_new)?,
            });
        }
        Ok(plans)
    }
}

/// A bare repository may hold its worktrees, which are restored like any files.
fn leave_alone(scene: &Scene<'_>, top: RelPath) -> Result<CompoundPlan> {
    let dir = GitDir::new(scene.history, top, None);
    let mut has_checkouts = false;
    for name in dir.list("", dir.now())? {
        has_checkouts |= dir.has([&name[..], b"/.git"].concat(), dir.now())?;
    }
    let mut claims = vec![dir.top.clone()];
    if has_checkouts {
        claims = managed_paths(&dir, &GitTimeline::of(scene, &dir)?)?;
        claims.extend(["hooks", "info", "modules"].map(|name| dir.path(name)));
    }
    Ok(CompoundPlan { claims, ..CompoundPlan::default() })
}

type Planning = fn(&mut Draft<'_>, &RepositoryMerge<'_>) -> Result<()>;

/// A repository that cannot be understood is refused whole, so that `--partial` can do the rest.
fn plan_or_refuse(scene: &Scene<'_>, dir: &GitDir<'_>, planning: Planning) -> Result<CompoundPlan> {
    let timeline = GitTimeline::of(scene, dir)?;
    let format = dir.format(dir.now())?.or(dir.format(timeline.start)?);
    let format = format.unwrap_or(RepositoryFormat { hash: gix::hash::Kind::Sha1, refs: RefStorage::Files });
    let objects = ObjectStore::new(dir, &timeline, format, scene.dir.join(dir.path("objects").as_path()));
    let mut draft = Draft::new(scene);
    match planning(&mut draft, &RepositoryMerge { dir, objects: &objects, timeline: &timeline }) {
        Ok(()) => {
            draft.plan.edits.splice(0..0, draft.object_edits);
            Ok(draft.plan)
        }
        Err(error) if error.kind == ErrorKind::Damaged => Err(error),
        Err(error) => {
            let conflict = Conflict {
                path: dir.top.clone(),
                reason: format!("this repository cannot be merged: {error}"),
                who: scene.last_other_author(&dir.top)?,
                way_on: Some(error.hint.unwrap_or_else(|| "`git fsck` may say why".to_owned())),
            };
            let notes = vec![format!("{}: left as it is", dir.top)];
            Ok(CompoundPlan { claims: vec![dir.top.clone()], edits: Vec::new(), conflicts: vec![conflict], notes })
        }
    }
}

fn managed_paths(dir: &GitDir<'_>, timeline: &GitTimeline<'_>) -> Result<Vec<RelPath>> {
    let mut names = BTreeSet::from_iter(dir.list("", dir.now())?);
    names.extend(dir.list("", timeline.start)?);
    names.extend(timeline.saves.iter().filter_map(|save| save.path.names().next()).map(<[u8]>::to_vec));
    let mut paths: Vec<RelPath> = names.iter().filter(|name| is_managed(name)).map(|name| dir.path(name)).collect();
    paths.extend([dir.path(SERVER_INFO), dir.path("info/sparse-checkout.lock")]);
    Ok(paths)
}

fn merge(draft: &mut Draft<'_>, repository: &RepositoryMerge<'_>) -> Result<()> {
    let RepositoryMerge { dir, objects, timeline } = repository;
    if dir.format(timeline.start)?.is_some_and(|then| then.hash != objects.format.hash) {
        return Err(Error::new("it has been made anew with another hash function").hint("move it aside"));
    }
    draft.plan.claims = managed_paths(dir, timeline)?;
    // A restore of a hook, or of a worktree inside a bare repository, is none of Git's business.
    if timeline.is_restore()
        && !draft.plan.claims.iter().any(|path| timeline.covers(path) || timeline.singles_out(path))
    {
        return Ok(());
    }
    repository.plan(draft)
}

fn plan_new(draft: &mut Draft<'_>, repository: &RepositoryMerge<'_>) -> Result<()> {
    let RepositoryMerge { dir, objects, timeline } = repository;
    if timeline.is_restore() {
        draft.plan.claims = leave_alone(draft.scene, dir.top.clone())?.claims;
        draft.plan.notes.push(format!("the repository {} stays: it was made since", dir.top));
        return Ok(());
    }
    let Some(first) = timeline.saves.iter().find(|save| save.path.as_bytes() == b"HEAD") else { return Ok(()) };
    if !first.is_selected {
        // Someone else made it while the reverted changes were being made.
        return merge(draft, repository);
    }
    if timeline.saves.iter().all(|save| save.is_selected) {
        return Ok(());
    }
    draft.plan.claims = vec![dir.top.clone()];
    let head = dir.version("HEAD", first.seq)?;
    if head.is_some_and(|head| first.time.saturating_sub(head.state.mtime.as_nanos()) > MOVED_IN_AGE) {
        draft
            .plan
            .notes
            .push(format!("the repository {} stays: it was moved in from where history does not reach", dir.top));
        return Ok(());
    }
    let mut dirs = vec![GitDir::clone(dir)];
    dirs.extend(worktrees::ids(dir, timeline)?.iter().map(|id| dir.linked(id)));
    for dir in dirs {
        if let Some(path) = work_of_others(&RefReader::new(dir.clone(), objects), objects, timeline)? {
            let reason = "someone has since worked in this new repository".to_owned();
            draft.conflict_at(
                dir.top.clone(),
                &[path],
                reason,
                "push or copy that work elsewhere, then use --force",
            )?;
            break;
        }
    }
    if !draft.plan.conflicts.is_empty() {
        // A submodule that stays is of no use without the file that leads to it.
        for link in new_links_to(draft.scene, &dir.top)? {
            draft.plan.claims.push(link.clone());
            draft.plan.edits.push(Edit { path: link, wanted: Wanted::Absent });
        }
    }
    draft.remove(dir, "HEAD")?;
    draft.remove(dir, "")
}

/// The `.git` files that the reverted changes made, and that name the repository `top` by a relative path.
fn new_links_to(scene: &Scene<'_>, top: &RelPath) -> Result<Vec<RelPath>> {
    let mut links = Vec::new();
    let Goal::TakeBack { touched, .. } = scene.goal else { return Ok(links) };
    let history = scene.history;
    for (path, stretches) in touched.iter().filter(|(path, _)| path.name() == b".git") {
        if stretches.first().is_some_and(|first| first.before.is_none())
            && let Some(version) = history.index.entry_at(path, history.seq)?.filter(|version| !version.is_dir())
            && let Some(content) = history.content(&version, 1 << 16)?
            && let Some(named) = content.trim_ascii_end().strip_prefix(b"gitdir: ")
            && follow(&path.parent(), named) == *top
        {
            links.push(path.clone());
        }
    }
    Ok(links)
}

fn follow(dir: &RelPath, way: &[u8]) -> RelPath {
    let mut reached = dir.clone();
    for name in way.split(|&byte| byte == b'/').filter(|name| !name.is_empty() && *name != b".") {
        reached = if name == b".." { reached.parent() } else { reached.join(name) };
    }
    reached
}
