//! Writes the journal that pruning leaves.

use std::collections::{BTreeSet, HashMap};

use super::thin::store_ranges;
use crate::Result;
use crate::history::{History, Tree};
use crate::opcode::{Content, Event, Operation, Process, Record, RelPath, Seq, Stamp};
use crate::shell::Kind;
use crate::store::Settler;
use crate::store::index::{HistoryNode, NodeState, NodeVersion};

/// Writes a journal that leads straight from each kept moment to the next, and goes on as before
/// after the last.
pub(super) fn condense(history: &History, kept: &BTreeSet<Seq>, settler: &mut Settler) -> Result<()> {
    let marks = history.marks()?;
    let mut last_tree = Tree::new();
    let mut last_seq = Seq::ZERO;
    for &seq in kept {
        let time = history.last_op(seq)?.map(|op| op.time).or(history.progress.began).unwrap_or_default();
        let process = Process::none(Process::PRUNED);
        let blank = Record { seq, time, span: 0, process, event: Event::Boundary, stamp: None };
        let tree = history.tree(&RelPath::ROOT, seq)?;
        Leap { history, settler, blank: &blank, from: &last_tree, to: &tree }.write()?;
        settler.append(&Record { event: Event::Pruned { after: last_seq }, ..blank.clone() })?;
        for mark in marks.iter().filter(|mark| mark.seq == seq) {
            settler.append(&Record { event: Event::Mark(mark.name.clone()), time: mark.time, ..blank.clone() })?;
        }
        last_tree = tree;
        last_seq = seq;
    }
    copy_after(history, last_seq, settler)
}

/// Copies the records that come after the moment `seq`.
fn copy_after(history: &History, seq: Seq, settler: &mut Settler) -> Result<()> {
    // Events carry the seq of the opcode before them, so reading starts at that opcode.
    let start = history.last_op(seq)?.map(|op| op.pos).unwrap_or_default();
    history.records(start, |record| {
        let bears_on_later = matches!(record.event, Event::RunStart { .. } | Event::Seen(_) | Event::Flushed);
        if record.seq > seq || (record.seq == seq && bears_on_later) {
            settler.append(&record)?;
        }
        Ok(())
    })
}

/// The opcodes that lead from one tree to another. They all have the later one's seq.
struct Leap<'a> {
    history: &'a History,
    settler: &'a mut Settler,
    /// What every record has, apart from its event and stamp.
    blank: &'a Record,
    from: &'a Tree,
    to: &'a Tree,
}

impl Leap<'_> {
    fn write(&mut self) -> Result<()> {
        for (path, old) in self.from.iter().rev() {
            if !self.stays(path) {
                self.emit(Operation::delete(path.clone(), old.state.kind), None)?;
            }
        }
        // A path for each node that is in place, to which its further names are linked.
        let mut placed: HashMap<HistoryNode, &RelPath> =
            self.to.iter().filter(|(path, _)| self.stays(path)).map(|(path, entry)| (entry.node, path)).collect();
        for (path, new) in self.to {
            let old = self.from.get(path);
            // A root that no opcode has touched is at seq 0.
            if old == Some(new) || new.state.seq == Seq::ZERO {
                continue;
            }
            let op = self.placing(path, new, placed.get(&new.node).copied())?;
            placed.entry(new.node).or_insert(path);
            let is_created = matches!(op, Operation::FileCreate { .. });
            self.emit(op, Some(&new.state))?;
            if is_created && self.history.is_thinned(new)? {
                self.emit(Operation::FileThinned { path: path.clone() }, Some(&new.state))?;
            }
            if self.stays(path)
                && let Some(old) = old
            {
                self.remove_xattrs(path, &old.state, &new.state)?;
            }
            self.set_xattrs_and_atime(path, &new.state)?;
        }
        Ok(())
    }

    /// Whether what is at `path` can be left in place: it is unchanged, or a directory in both trees.
    fn stays(&self, path: &RelPath) -> bool {
        match (self.from.get(path), self.to.get(path)) {
            (Some(old), Some(new)) => old == new || (old.is_dir() && new.is_dir()),
            _ => false,
        }
    }

    /// The opcode that puts `new` at `at`. `other_name` is where the same node is already.
    fn placing(&mut self, at: &RelPath, new: &NodeVersion, other_name: Option<&RelPath>) -> Result<Operation> {
        let path = at.clone();
        let mode = new.state.mode;
        Ok(match (new.state.kind, other_name) {
            (Kind::Dir, _) if self.stays(at) || at.is_root() => Operation::SetPermissions { path, mode },
            (Kind::Dir, _) => Operation::DirCreate { path, mode },
            (_, Some(existing)) => Operation::HardLinkCreate { existing_path: existing.clone(), new_path: path },
            (Kind::File, None) => Operation::FileCreate { path, mode, content: self.content(new)? },
            (_, None) => Operation::SymlinkCreate { path, target: new.state.target.clone() },
        })
    }

    fn remove_xattrs(&mut self, path: &RelPath, old: &NodeState, new: &NodeState) -> Result<()> {
        for name in old.xattrs.keys().filter(|&name| !new.xattrs.contains_key(name)) {
            self.emit(Operation::RemoveXattr { path: path.clone(), name: name.clone() }, Some(new))?;
        }
        Ok(())
    }

    fn set_xattrs_and_atime(&mut self, path: &RelPath, new: &NodeState) -> Result<()> {
        for (name, value) in new.xattrs.clone() {
            self.emit(Operation::SetXattr { path: path.clone(), name, value }, Some(new))?;
        }
        if new.atime.is_some() {
            self.emit(Operation::SetTimestamps { path: path.clone(), atime: new.atime, mtime: None }, Some(new))?;
        }
        Ok(())
    }

    /// The record's stamp carries the owner and mtime of `state`.
    fn emit(&mut self, op: Operation, state: Option<&NodeState>) -> Result<()> {
        let stamp = state.map(|state| Stamp {
            uid: state.uid,
            gid: state.gid,
            mtime: state.mtime,
            ..state.stamp.unwrap_or_default()
        });
        self.settler.append(&Record { event: Event::Op(op), stamp, ..self.blank.clone() })
    }

    fn content(&mut self, entry: &NodeVersion) -> Result<Content> {
        // The version that follows a thinned one builds on the last that is known.
        let version = self.history.last_known_version(entry)?;
        store_ranges(self.history, self.settler, &version, std::slice::from_ref(&(0..entry.state.size)))
    }
}
