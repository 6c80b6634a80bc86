//! What else keeps a repository usable after a revert: its directories, locks, modes and shallow boundary.

use std::collections::BTreeSet;

use super::dir::{GitDir, RefStorage};
use super::draft::Draft;
use super::files;
use super::index_file::checksum;
use super::layout::{is_managed, is_managed_lock};
use super::objects::ObjectStore;
use super::scratch::{id_lines, lines, object_id, words};
use super::timeline::GitTimeline;
use crate::Result;
use crate::history::Tree;
use crate::opcode::{RelPath, Seq};
use crate::revert::compound::Wanted;

const CACHE_ENDINGS: [&str; 4] = [".rev", ".bitmap", "commit-graph", "multi-pack-index"];

/// Brings back what Git knows a repository by, and what is never merged because it is never changed.
pub(crate) fn bring_back_frame(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<()> {
    let mut names = vec!["objects", "objects/info", "objects/pack", "refs"];
    if dir.format(timeline.start)?.is_none_or(|then| then.refs == objects.format.refs) {
        names.push("refs/heads");
        if objects.format.refs == RefStorage::Reftable {
            // It only keeps older versions of Git out.
            files::take_back(draft, dir, timeline, b"HEAD")?;
        }
    }
    for name in names {
        let removal = timeline.spans(dir, &[name]).pop();
        if let Some(span) = removal
            && !dir.has(name, dir.now())?
            && let Some(version) = dir.version(name, span.before)?
        {
            draft.edit(dir, name, Wanted::Version(version));
        }
    }
    files::bring_back(draft, dir, timeline, b"lfs")?;
    // Objects that stay may need an alternate that was added since.
    let alternates = "objects/info/alternates";
    if dir.has(alternates, timeline.start)? {
        files::take_back(draft, dir, timeline, alternates.as_bytes())?;
    }
    Ok(())
}

/// Objects stay, so the boundary of a shallow clone does too. It only regains commits whose parents are missing.
pub(crate) fn mend_shallow(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<()> {
    let read = |seq| {
        Ok::<_, crate::Error>(words(&dir.read("shallow", seq)?.unwrap_or_default()).filter_map(object_id).collect())
    };
    let now: BTreeSet<_> = read(dir.now())?;
    let then: BTreeSet<_> = read(timeline.start)?;
    if draft.object_edits.is_empty() && timeline.spans(dir, &["shallow"]).is_empty() {
        return Ok(());
    }
    let mut wanted = now.clone();
    for id in then.difference(&now) {
        let commit = objects.with_lost()?.try_git(&["cat-file", "commit", &id.to_string()], b"")?.stdout;
        let header = lines(&commit).skip(1).map_while(|line| line.strip_prefix(b"parent "));
        if !objects.beyond_recovery(&header.filter_map(object_id).collect())?.is_empty() {
            wanted.insert(*id);
        }
    }
    if wanted != now {
        draft.write(dir, "shallow", id_lines("", &wanted).into_bytes())?;
    }
    Ok(())
}

/// Git makes these files again. It also replaces them as it likes, so only their checksums show damage.
pub(crate) fn drop_damaged_caches(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<()> {
    let hash = objects.format.hash;
    for top in ["objects/info", "objects/pack"] {
        if timeline.spans(dir, &[top]).is_empty() {
            continue;
        }
        let earlier = dir.files(top, timeline.start)?;
        for (path, version) in dir.files(top, dir.now())? {
            let is_cache = CACHE_ENDINGS.iter().any(|ending| path.name().ends_with(ending.as_bytes()));
            let has_changed = earlier.get(&path).is_some_and(|then| *then != version);
            if !is_cache || !has_changed || !timeline.covers(&dir.path(path.as_bytes())) {
                continue;
            }
            let bytes = dir.content(&version)?;
            let (body, stored) = bytes.split_at(bytes.len().saturating_sub(hash.len_in_bytes()));
            if checksum(body, hash).is_none_or(|sum| sum.as_bytes() != stored) {
                draft.remove(dir, path.as_bytes())?;
            }
        }
    }
    Ok(())
}

fn managed_tree(dir: &GitDir<'_>, seq: Seq) -> Result<Tree> {
    let mut tree = Tree::new();
    for name in dir.list("", seq)?.iter().filter(|name| is_managed(name)) {
        tree.extend(dir.tree(name, seq)?);
    }
    Ok(tree)
}

/// A lock that the reverted changes left behind goes. That of a running program stops a plan that changes anything.
pub(crate) fn clear_locks(draft: &mut Draft<'_>, dir: &GitDir<'_>, timeline: &GitTimeline<'_>) -> Result<()> {
    let changes_anything = !draft.plan.edits.is_empty();
    for lock in managed_tree(dir, dir.now())?.keys().filter(|path| is_managed_lock(path)) {
        let path = dir.path(lock.as_bytes());
        if timeline.was_last_changed_by_selected(lock) {
            draft.remove(dir, lock.as_bytes())?;
            continue;
        }
        let holder = draft.scene.last_other_author(&path)?.filter(|holder| {
            let name = std::fs::read(format!("/proc/{}/comm", holder.pid)).unwrap_or_default();
            name.trim_ascii_end() == holder.name.as_bytes()
        });
        if holder.is_none() && timeline.is_restore() && timeline.covers(&path) {
            draft.remove(dir, lock.as_bytes())?;
        } else if holder.is_some() && changes_anything {
            draft.conflict(&[path], "a Git command is running".to_owned(), "wait until it has ended")?;
        }
    }
    Ok(())
}

/// Takes back a change of mode, such as `chmod -R`, where nothing else is to change.
pub(crate) fn take_back_modes(draft: &mut Draft<'_>, dir: &GitDir<'_>, timeline: &GitTimeline<'_>) -> Result<()> {
    let mut candidates = Tree::new();
    if timeline.is_restore() {
        candidates = managed_tree(dir, timeline.start)?;
    }
    let changed: BTreeSet<&RelPath> =
        timeline.saves.iter().filter(|save| save.is_selected).map(|save| &save.path).collect();
    for path in changed {
        if path.names().next().is_some_and(is_managed)
            && timeline.was_last_changed_by_selected(path)
            && let Some(then) = dir.version(path.as_bytes(), timeline.start)?
        {
            candidates.insert(path.clone(), then);
        }
    }
    let edited: BTreeSet<RelPath> =
        draft.plan.edits.iter().chain(&draft.object_edits).map(|edit| edit.path.clone()).collect();
    for (name, then) in candidates {
        let path = dir.path(name.as_bytes());
        if let Some(mut now) = dir.version(name.as_bytes(), dir.now())?
            && now.node == then.node
            && now.state.mode != then.state.mode
            && timeline.covers(&path)
            && !edited.contains(&path)
        {
            now.state.mode = then.state.mode;
            draft.edit(dir, name.as_bytes(), Wanted::Version(now));
        }
    }
    Ok(())
}
