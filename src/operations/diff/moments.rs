//! Two moments of a recorded directory, as trees to compare.

use std::collections::BTreeSet;

use super::compare::{self, Comparable, ComparedFile, Readable};
use super::filter::Filter;
use super::patch::FilePatch;
use crate::Result;
use crate::history::{History, Moments, Role, SaveCursor, Tree, Version};
use crate::opcode::{Process, RelPath, Seq};
use crate::operations::arguments::Stretch;
use crate::shell::Kind;
use crate::store::index::{NodeVersion, Save, SaveKind};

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

/// What one save did to its file. `None` if that is as it was, or if a version has been thinned out.
pub(in crate::operations) fn of_save(history: &History, save: &Save) -> Result<Option<FilePatch>> {
    let versions = history.versions_around(save)?;
    for version in versions.old.iter().chain(&versions.new) {
        if history.is_thinned(version)? {
            return Ok(None);
        }
    }
    let old = compared(history, versions.old.as_ref())?;
    let new = compared(history, versions.new.as_ref())?;
    compare::files(&save.path, old.as_ref(), new.as_ref())
}

pub(super) fn diff(
    history: &History,
    filter: &mut Filter,
    stretch: &Stretch,
    visit: &mut dyn FnMut(FilePatch) -> Result<()>,
) -> Result<()> {
    let to = Moments::of(history).moment(stretch.end.as_deref().unwrap_or("now"))?;
    let from = match &stretch.start {
        Some(rev) => Moments::of(history).start(rev)?,
        None => before_last_save(history, filter, to)?,
    };
    let trees = history.differing_trees(&filter.scope.top(), [from, to])?;
    let [old, new] = trees.map(|tree| TreeAtMoment { history, tree });
    let mut shown = Vec::new();
    for path in old.tree.keys().chain(new.tree.keys()).collect::<BTreeSet<_>>() {
        // History knows most files to be the same without reading them.
        let differs = filter.scope.holds(path) && !history.alike(old.non_directory(path), new.non_directory(path))?;
        if differs && filter.admits(path) {
            shown.push(path.clone());
        }
    }
    compare::trees(&old, &new, &shown, visit)
}

/// The moment before the last thing, up to `to`, that `everfs log` lists outside `.git`.
fn before_last_save(history: &History, filter: &Filter, to: Seq) -> Result<Seq> {
    let scope = &filter.scope;
    let mut cursor = SaveCursor::new(history, scope, Seq::ZERO, to)?;
    cursor.add_moves(history, scope)?;
    while let Some(save) = cursor.next(history)? {
        if scope.unasked_git_dir(&save.path).is_some() {
            continue;
        }
        let is_asked = filter.shows_all || scope.names(&save.path);
        if !history.act(save.clone())?.is_some_and(|act| act.role == Role::Main || is_asked) {
            continue;
        }
        // Nobody has changed what the import found, so it is not shown as one difference.
        let may_be_burst = save.process.name != Process::IMPORT && (save.is_dir || !scope.names(&save.path));
        let burst = if may_be_burst { history.burst_ending_with(&save)? } else { None };
        let first = match burst {
            Some(burst) => burst.oldest,
            None if !save.is_dir || save.kind == SaveKind::Rename => save,
            None if save.kind == SaveKind::Delete => first_deletion(history, &mut cursor, save)?,
            // A directory has no patch.
            None => continue,
        };
        return Moments::of(history).kept_at(history.moment_before(&first)?);
    }
    Ok(to)
}

/// Where the `rm -r` began that ended with `last`, which `cursor` has just given.
fn first_deletion(history: &History, cursor: &mut SaveCursor, last: Save) -> Result<Save> {
    let mut first = last.clone();
    while let Some(earlier) = cursor.next(history)?
        && earlier.kind == SaveKind::Delete
        && earlier.process == last.process
        && earlier.path.starts_with(&last.path)
    {
        first = earlier;
    }
    Ok(first)
}
