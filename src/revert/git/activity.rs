//! Tells whether someone else has worked in a Git directory, or has only looked.

use super::dir::{joined, relative};
use super::index_file;
use super::layout::{REF_FILES, SERVER_INFO, is_lock, is_scratch};
use super::objects::ObjectStore;
use super::refs::RefReader;
use super::timeline::GitTimeline;
use crate::Result;
use crate::opcode::RelPath;

/// The first file in which they did. Refreshing the index and packing are not work.
pub(crate) fn work_of_others(
    reader: &RefReader<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<Option<RelPath>> {
    let dir = &reader.dir;
    for save in timeline.saves.iter().filter(|save| !save.is_selected && !is_lock(&save.path)) {
        let Some(path) = relative(&save.path, &dir.below) else { continue };
        let Some(name) = path.names().next() else { continue };
        // The file may have been written in several steps, but Git replaces it in one.
        let earlier = save.seq.previous();
        let is_work = if name == b"index" {
            let before = index_file::read(dir, objects, earlier)?;
            let after = index_file::read(dir, objects, save.seq)?;
            !before.zip(after).is_some_and(|(before, after)| index_file::are_same(&before, &after))
        } else if REF_FILES.iter().any(|file| path.starts_with(&joined(&RelPath::ROOT, file))) {
            !reader.at(earlier)?.is_same_as(&*reader.at(save.seq)?)
        } else {
            let is_upkeep = matches!(name, b"logs" | b"objects" | b"modules") || is_scratch(name);
            let is_elsewhere = name == b"worktrees" && path.names().count() > 2;
            !is_upkeep && !is_elsewhere && !path.as_bytes().starts_with(SERVER_INFO.as_bytes())
        };
        if is_work {
            return Ok(Some(dir.path(path.as_bytes())));
        }
    }
    Ok(None)
}
