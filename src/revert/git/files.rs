//! Files in a Git directory that are taken back as they are, such as a worktree's `gitdir`.

use std::collections::BTreeSet;

use super::dir::GitDir;
use super::draft::Draft;
use super::layout::is_lock;
use super::timeline::GitTimeline;
use crate::Result;
use crate::revert::compound::Wanted;

/// Takes back what was done to the file or directory `name`, but not to what it holds. Returns whether it changes.
pub(crate) fn take_back(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    timeline: &GitTimeline<'_>,
    name: &[u8],
) -> Result<bool> {
    let history = dir.history;
    let now = dir.version(name, dir.now())?;
    let mut wanted = now.clone();
    for span in timeline.spans(dir, &[name]) {
        let before = dir.version(name, span.before)?;
        let after = dir.version(name, span.after)?;
        if history.alike(before.as_ref(), after.as_ref())? || history.alike(wanted.as_ref(), before.as_ref())? {
            continue;
        }
        if !history.alike(wanted.as_ref(), after.as_ref())? {
            draft.conflict(&[dir.path(name)], "it has since been changed again".to_owned(), "put it back by hand")?;
        }
        wanted = before;
    }
    if history.alike(wanted.as_ref(), now.as_ref())? || !timeline.covers(&dir.path(name)) {
        return Ok(false);
    }
    draft.edit(dir, name, wanted.map_or(Wanted::Absent, Wanted::Version));
    Ok(true)
}

/// Takes back what was done to `name` and all below it. Directories that were made since stay.
pub(crate) fn take_back_tree(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    timeline: &GitTimeline<'_>,
    name: &[u8],
) -> Result<()> {
    let mut paths = BTreeSet::new();
    for span in timeline.spans(dir, &[name]) {
        paths.extend(dir.tree(name, span.before)?.into_keys());
        paths.extend(dir.files(name, span.after)?.into_keys());
    }
    for path in paths.iter().filter(|path| !is_lock(path)) {
        take_back(draft, dir, timeline, path.as_bytes())?;
    }
    Ok(())
}

/// Brings back what was removed from `name`, and leaves all that is there.
pub(crate) fn bring_back(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    timeline: &GitTimeline<'_>,
    name: &[u8],
) -> Result<()> {
    let mut brought = BTreeSet::new();
    for span in timeline.spans(dir, &[name]) {
        let after = dir.tree(name, span.after)?;
        for (path, version) in dir.tree(name, span.before)? {
            let name = path.as_bytes();
            let is_gone = !after.contains_key(&path) && !dir.has(name, dir.now())?;
            if is_gone && !is_lock(&path) && timeline.covers(&dir.path(name)) && brought.insert(path.clone()) {
                draft.edit(dir, name, Wanted::Version(version));
            }
        }
    }
    Ok(())
}
