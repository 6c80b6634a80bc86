//! Two moments of a recorded directory, as trees to compare.

use std::collections::BTreeSet;

use super::compare::{self, Comparable, ComparedFile, Readable};
use super::patch::FilePatch;
use crate::Result;
use crate::history::{History, Moments, Tree, Version};
use crate::opcode::{RelPath, Seq};
use crate::operations::log::no_history;
use crate::shell::Kind;
use crate::store::index::NodeVersion;

pub(super) struct Revs<'a> {
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
}

struct TreeAtMoment<'a> {
    history: &'a History,
    tree: Tree,
}

impl TreeAtMoment<'_> {
    fn non_directory(&self, path: &RelPath) -> Option<&NodeVersion> {
        self.tree.get(path).filter(|node| !node.is_dir())
    }
}

impl Comparable for TreeAtMoment<'_> {
    fn file(&self, path: &RelPath) -> Result<Option<ComparedFile<'_>>> {
        compared(self.history, self.tree.get(path))
    }
}

impl Readable for Version<'_> {
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Version::read(self, offset, length)
    }

    fn next_data(&self, offset: u64) -> u64 {
        Version::next_data(self, offset)
    }
}

pub(super) fn compared<'a>(history: &'a History, node: Option<&NodeVersion>) -> Result<Option<ComparedFile<'a>>> {
    let Some(node) = node else { return Ok(None) };
    let state = &node.state;
    let content: Box<dyn Readable> = match state.kind {
        Kind::File => Box::new(history.version(node)?),
        Kind::Symlink => Box::new(state.target.clone()),
        _ => return Ok(None),
    };
    Ok(Some(ComparedFile { kind: state.kind, mode: state.mode, size: state.size, content }))
}

/// The patch from one version of `path` to another. `None` if they are the same.
pub(in crate::operations) fn between_versions(
    history: &History,
    path: &RelPath,
    old: Option<&NodeVersion>,
    new: Option<&NodeVersion>,
) -> Result<Option<FilePatch>> {
    compare::files(path, compared(history, old)?.as_ref(), compared(history, new)?.as_ref())
}

/// What is inside a `.git` is left out, unless `top` is too.
pub(super) fn is_hidden(path: &RelPath, top: &RelPath) -> bool {
    path.git_dir().is_some() && top.git_dir().is_none()
}

/// Returns how many changed files were left out.
pub(super) fn diff(
    history: &History,
    top: &RelPath,
    revs: &Revs<'_>,
    visit: &mut dyn FnMut(FilePatch) -> Result<()>,
) -> Result<u64> {
    let to = Moments::of(history).moment(revs.to.unwrap_or("now"))?;
    let before_last_save = before_last_save(history, top, to)?;
    let from = match revs.from {
        Some(rev) => Moments::of(history).moment(rev)?,
        None => before_last_save,
    };
    let [old, new] = history.differing_trees(top, [from, to])?.map(|tree| TreeAtMoment { history, tree });

    let mut shown = Vec::new();
    let mut hidden = 0;
    for path in old.tree.keys().chain(new.tree.keys()).collect::<BTreeSet<_>>() {
        // History knows most files to be the same without reading them.
        if history.alike(old.non_directory(path), new.non_directory(path))? {
            continue;
        }
        if is_hidden(path, top) {
            hidden += 1;
        } else {
            shown.push(path.clone());
        }
    }
    compare::trees(&old, &new, &shown, visit)?;
    Ok(hidden)
}

/// The last save but one, up to `to`. It fails for a path that has no history at all.
fn before_last_save(history: &History, top: &RelPath, to: Seq) -> Result<Seq> {
    let mut saves = Vec::new();
    let existed = history.log(top, Seq::ZERO, |save| {
        if save.seq <= to && !is_hidden(&save.path, top) {
            saves.push(save.seq);
        }
        Ok(saves.len() < 2)
    })?;
    if !existed {
        return Err(no_history(top));
    }
    Ok(saves.get(1).copied().unwrap_or(Seq::ZERO))
}
