//! Records one step: brings Pijul's tree from one seq to a later one.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use libpijul::MutTxnTExt;

use super::change::{ChangeScope, ChangeWriter};
use super::library::OrFail;
use super::mapping;
use super::steps::ExportStep;
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, Index, Link, NodeVersion};

/// Pijul slows down with every edit of a file, so after this many it is deleted and added anew.
const FRESH_START: u64 = 200;
/// A fresh start stores the whole file again, so a file of this size gets fewer.
const LONG_FILE: u64 = 512 << 10;

/// How renames are recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Renames {
    AsMoves,
    AsDeleteAndAdd,
}

type NodesByPath = BTreeMap<RelPath, HistoryNode>;
type FilesByPath = BTreeMap<RelPath, NodeVersion>;

/// Pijul's tree must be at `from`.
pub(super) fn step(writer: &mut ChangeWriter<'_>, from: Seq, step: &ExportStep, renames: Renames) -> Result<()> {
    let index = &writer.history.index;
    let to = step.seq;
    let left = locate(index, index.links_lost(from, to)?, from)?;
    let mut arrived = locate(index, index.links_gained(from, to)?, to)?;
    let mut recorder = StepRecorder {
        writer,
        index,
        step,
        from,
        to,
        renames,
        moves_dir: step.moves_dir(),
        parked: HashMap::new(),
        scope: ChangeScope::default(),
    };
    recorder.take_out(&left, &arrived)?;
    recorder.add_contents_of_dirs(&mut arrived)?;
    let mut files = recorder.bring_in(arrived)?;
    recorder.add_saved_files(&mut files)?;
    recorder.write_changes(files)
}

/// The paths of links that exist at `seq`, apart from those that stay out of Pijul.
fn locate(index: &Index, links: Vec<Link>, seq: Seq) -> Result<NodesByPath> {
    let mut located = NodesByPath::new();
    for link in links {
        let path = index.path_of(&link, seq)?;
        if mapping::includes(&path) {
            located.insert(path, link.node);
        }
    }
    Ok(located)
}

struct StepRecorder<'a, 'w> {
    writer: &'a mut ChangeWriter<'w>,
    index: &'a Index,
    step: &'a ExportStep,
    from: Seq,
    to: Seq,
    renames: Renames,
    moves_dir: bool,
    /// For each path that something is being moved to, the name under which it waits.
    parked: HashMap<RelPath, String>,
    /// Of the next change.
    scope: ChangeScope,
}

impl StepRecorder<'_, '_> {
    /// Removes or parks everything that leaves, deepest first, so that the paths above still hold.
    fn take_out(&mut self, left: &NodesByPath, arrived: &NodesByPath) -> Result<()> {
        let destinations: HashMap<HistoryNode, &RelPath> = arrived.iter().map(|(path, &node)| (node, path)).collect();
        for (path, &node) in left.iter().rev() {
            let Some(name) = self.writer.tracked_name(path)? else { continue };
            if let Some(&successor) = arrived.get(path)
                && self.counts_as_edit(node, successor)?
            {
                continue;
            }
            match destinations.get(&node) {
                Some(destination) if self.can_move_to(destination, left) => self.park(&name, destination)?,
                _ => self.writer.txn.write().remove_file(&name).or_fail()?,
            }
            self.scope.paths.insert(self.remaining_dir_above(path));
        }
        Ok(())
    }

    /// A file replaced by another at the same path has been edited.
    fn counts_as_edit(&self, old: HistoryNode, new: HistoryNode) -> Result<bool> {
        let was_dir = self.index.entry(old, self.from)?.is_dir();
        let is_dir = self.index.entry(new, self.to)?.is_dir();
        Ok(!self.moves_dir && was_dir == is_dir)
    }

    fn can_move_to(&self, destination: &RelPath, left: &NodesByPath) -> bool {
        self.renames == Renames::AsMoves
            && !self.parked.contains_key(destination)
            && (self.moves_dir || !left.contains_key(destination))
    }

    fn park(&mut self, name: &str, destination: &RelPath) -> Result<()> {
        // No real name maps to this: these two bytes are valid UTF-8, so are never escaped.
        let aside = format!("%C3%A9-{}", self.parked.len());
        self.writer.txn.write().move_file(name, &aside, 0).or_fail()?;
        self.parked.insert(destination.clone(), aside);
        Ok(())
    }

    /// The deepest directory above `path` that is still there after the step.
    fn remaining_dir_above(&self, path: &RelPath) -> RelPath {
        let is_dir = |dir: &RelPath| matches!(self.index.entry_at(dir, self.to), Ok(Some(entry)) if entry.is_dir());
        path.parent().prefixes().take_while(is_dir).last().unwrap_or_default()
    }

    /// A directory that comes from where Pijul does not look brings along all that it holds.
    fn add_contents_of_dirs(&self, arrived: &mut NodesByPath) -> Result<()> {
        if !self.moves_dir {
            return Ok(());
        }
        for (path, node) in arrived.clone() {
            if self.parked.contains_key(&path) || !self.index.entry(node, self.to)?.is_dir() {
                continue;
            }
            for (inside, entry) in self.writer.history.tree(&path, self.to)? {
                if mapping::includes(&inside) {
                    arrived.insert(inside, entry.node);
                }
            }
        }
        Ok(())
    }

    /// Moves what was parked into place, and adds new directories. Returns the files that are left to add.
    fn bring_in(&mut self, arrived: NodesByPath) -> Result<FilesByPath> {
        let mut files = FilesByPath::new();
        for (path, node) in arrived {
            let entry = self.index.entry(node, self.to)?;
            let name = mapping::path(&path).unwrap_or_default();
            if let Some(aside) = self.parked.remove(&path) {
                self.writer.txn.write().move_file(&aside, &name, 0).or_fail()?;
                self.scope.paths.insert(path);
            } else if !entry.is_dir() {
                files.insert(path, entry);
            } else if self.writer.tracked_name(&path)?.is_none() {
                self.writer.txn.write().add_dir(&name, 0).or_fail()?;
                if !self.moves_dir {
                    self.scope.new_dirs.insert(path.clone());
                }
                self.scope.paths.insert(path);
            }
        }
        Ok(files)
    }

    /// Adds each file that the step has a save of, under all its names.
    fn add_saved_files(&self, files: &mut FilesByPath) -> Result<()> {
        let saved: BTreeSet<HistoryNode> =
            self.step.saves.iter().filter(|save| !save.is_dir).map(|save| save.node).collect();
        for node in saved {
            for path in self.index.paths_of(node, self.to)? {
                if mapping::includes(&path) {
                    files.insert(path, self.index.entry(node, self.to)?);
                }
            }
        }
        Ok(())
    }

    /// Records `files` and all that is in the scope so far, in as many changes as that takes.
    fn write_changes(mut self, files: FilesByPath) -> Result<()> {
        for (path, entry) in files {
            if self.scope.is_full() {
                self.writer.write(self.step, &self.scope)?;
                self.scope = ChangeScope::default();
            }
            let size = entry.state.size;
            self.track_file(&path, size)?;
            if size <= mapping::MAX_FILE {
                self.scope.bytes += size;
            }
            self.scope.paths.insert(path);
        }
        self.writer.write(self.step, &self.scope)
    }

    /// Makes sure that Pijul's tree has the file, and gives it a fresh start if one is due.
    fn track_file(&mut self, path: &RelPath, size: u64) -> Result<()> {
        let name = mapping::path(path).unwrap_or_default();
        if self.writer.tracked_name(path)?.is_some() && self.is_worn(path, size)? {
            self.writer.txn.write().remove_file(&name).or_fail()?;
            self.scope.paths.insert(path.parent());
        }
        if self.writer.tracked_name(path)?.is_none() {
            self.writer.txn.write().add_file(&name, 0).or_fail()?;
        }
        Ok(())
    }

    /// Whether this step takes the number of the file's saves past a multiple of [`FRESH_START`].
    fn is_worn(&self, path: &RelPath, size: u64) -> Result<bool> {
        let period = if size < LONG_FILE { FRESH_START } else { 3 * FRESH_START };
        let Some(dir) = self.index.node_at(&path.parent(), self.to)? else { return Ok(false) };
        let saves = self.index.count_saves_named(dir, path.name(), self.from, self.to)?;
        if saves.later > saves.earlier + 1 {
            // Merged saves wear the file no more than one does, so this happens as rarely, by lot.
            let lot = crc32fast::hash(&[&saves.later.to_le_bytes(), path.as_bytes()].concat());
            return Ok(saves.later >= period && u64::from(lot) % period == 0);
        }
        Ok(saves.earlier / period != saves.later / period)
    }
}
