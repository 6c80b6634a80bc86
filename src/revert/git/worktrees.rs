//! Decides what becomes of each linked worktree.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::activity::work_of_others;
use super::dir::GitDir;
use super::draft::Draft;
use super::objects::ObjectStore;
use super::refs::RefReader;
use super::timeline::GitTimeline;
use crate::opcode::{RelPath, Seq};
use crate::revert::compound::{Goal, Scene};
use crate::{Result, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WorktreeFate {
    /// Its `HEAD`, index and the rest are taken back.
    Merged,
    /// It was removed, and comes back.
    Returns,
    /// It is someone else's. It stays as it is, and so does its branch.
    Spared,
    Removed,
}

/// The name of every worktree that the revert may have to do with.
pub(crate) fn ids(common: &GitDir<'_>, timeline: &GitTimeline<'_>) -> Result<BTreeSet<Vec<u8>>> {
    let mut moments = vec![timeline.start, common.now()];
    moments.extend(timeline.spans(common, &["worktrees"]).iter().map(|span| span.before));
    let mut ids = BTreeSet::new();
    for seq in moments {
        ids.extend(common.list("worktrees", seq)?);
    }
    Ok(ids)
}

/// Where the worktree's files were, if that is in the recorded directory.
fn checkout(dir: &GitDir<'_>, seq: Seq) -> Result<Option<RelPath>> {
    let Some(named) = dir.read("gitdir", seq)? else { return Ok(None) };
    let named = named.trim_ascii_end();
    let mut candidates = Vec::new();
    if named.starts_with(b"/") {
        // The recorded directory has had other names, and may have another where Git runs.
        let names = RelPath::new(named).unwrap_or_default();
        candidates.extend((0..names.names().count()).map(|skipped| RelPath::from_names(names.names().skip(skipped))));
    } else if let Some(path) = RelPath::new([dir.path("").as_bytes(), b"/", named].concat()) {
        candidates.push(path);
    }
    for link in candidates {
        if let Some(version) = dir.history.index.entry_at(&link, seq)?
            && let Some(content) = dir.history.content(&version, 1 << 16)?
            && content.trim_ascii_end().ends_with(&[b"/", dir.below.as_bytes()].concat())
        {
            return Ok(Some(link.parent()));
        }
    }
    Ok(None)
}

/// Whether the worktree's files at that moment were where history does not reach, and are there still.
pub(crate) fn is_outside(scene: &Scene<'_>, dir: &GitDir<'_>, seq: Seq) -> Result<bool> {
    let Some(named) = dir.read("gitdir", seq)? else { return Ok(false) };
    let link = scene.dir.join(dir.path("").as_path()).join(Path::new(OsStr::from_bytes(named.trim_ascii_end())));
    let is_recorded = checkout(dir, seq)?.is_some();
    Ok(!is_recorded && link.symlink_metadata().is_ok())
}

fn is_there(dir: &GitDir<'_>, seq: Seq) -> Result<bool> {
    Ok(dir.version("", seq)?.is_some_and(|version| version.is_dir()))
}

/// `None` for one that is gone, and stays gone.
pub(crate) fn fate(
    draft: &mut Draft<'_>,
    reader: &RefReader<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<Option<WorktreeFate>> {
    let dir = &reader.dir;
    let exists = is_there(dir, dir.now())?;
    let mut is_wanted = exists;
    for span in timeline.spans(dir, &[""]) {
        if is_there(dir, span.before)? != is_there(dir, span.after)? {
            is_wanted = is_there(dir, span.before)?;
        }
    }
    let is_ours = !timeline.is_restore()
        || timeline.singles_out(&dir.path(""))
        || checkout(dir, timeline.start)?.is_some_and(|files| timeline.covers(&files));
    if !exists {
        let returns = is_wanted && (is_ours || is_outside(draft.scene, dir, timeline.start)?);
        return Ok(returns.then_some(WorktreeFate::Returns));
    }
    if is_wanted {
        return Ok(Some(if is_ours { WorktreeFate::Merged } else { WorktreeFate::Spared }));
    }
    let files = checkout(dir, dir.now())?;
    let reason = if timeline.is_restore() {
        "it was made since"
    } else if is_outside(draft.scene, dir, dir.now())? {
        "its files are not recorded; `git worktree remove` removes it"
    } else if work_of_others(reader, objects, timeline)?.is_some() || have_others_changed(draft.scene, files.as_ref())?
    {
        "someone has worked in it since"
    } else {
        return Ok(Some(WorktreeFate::Removed));
    };
    draft.plan.notes.push(format!("worktree {} stays: {reason}", name(dir, dir.now())?));
    if let Some(files) = files.filter(|files| !dir.top.starts_with(files)) {
        draft.plan.claims.push(files);
    }
    Ok(Some(WorktreeFate::Spared))
}

fn have_others_changed(scene: &Scene<'_>, files: Option<&RelPath>) -> Result<bool> {
    let (Goal::TakeBack { selected, since, .. }, Some(files)) = (scene.goal, files) else { return Ok(false) };
    let mut found = false;
    scene.history.log(files, since, |save| {
        found = !selected.contains(&save.seq);
        Ok(!found)
    })?;
    Ok(found)
}

/// What a user calls the worktree: the place of its files.
pub(crate) fn name(dir: &GitDir<'_>, seq: Seq) -> Result<String> {
    if !dir.is_linked() {
        return Ok(dir.top.parent().to_string());
    }
    if let Some(files) = checkout(dir, seq)? {
        return Ok(files.to_string());
    }
    let link = dir.read("gitdir", seq)?.unwrap_or_else(|| dir.below.name().to_vec());
    let link = link.trim_ascii_end();
    Ok(text::escape(link.strip_suffix(b"/.git").unwrap_or(link)))
}
