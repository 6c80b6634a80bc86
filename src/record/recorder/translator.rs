//! After a change: turns it into opcodes, in the name of the process that made it.

use std::sync::Arc;

use super::aligner::{Aligner, Pass};
use super::callers::Callers;
use super::disk_node::is_recordable;
use super::edits::FinishedEdit;
use crate::Result;
use crate::beneath::Stat;
use crate::opcode::{Content, Operation, Process, RESERVED, RelPath};
use crate::passthrough::Change;
use crate::shell::{Caller, Kind};

/// For one change.
pub(crate) struct Translator<'a> {
    pub aligner: &'a mut Aligner,
    pub callers: &'a mut Callers,
    pub caller: Caller,
}

/// Where the extended attributes of a new node come from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstXattrs {
    None,
    /// From the default ACL of its directory.
    Inherited,
}

/// One node's way in a rename.
#[derive(Clone, Copy)]
struct Move<'a> {
    from: &'a RelPath,
    to: &'a RelPath,
    kind: Kind,
}

impl Move<'_> {
    fn opcode(self) -> Operation {
        Operation::rename(self.from.clone(), self.to.clone(), self.kind)
    }
}

impl Translator<'_> {
    /// `subject` is what preparing the change returned, and `stat` is its node afterwards.
    pub(crate) fn translate(&mut self, change: &Change<'_>, subject: Option<RelPath>, stat: &Stat) -> Result<()> {
        self.record(change, subject, stat)?;
        // A new tag leaves out what is beside it.
        self.aligner.rules.refresh_tags(&self.aligner.root, &mut self.aligner.emitter)
    }

    fn record(&mut self, change: &Change<'_>, subject: Option<RelPath>, stat: &Stat) -> Result<()> {
        match *change {
            Change::Add { symlink_target, inherits, .. } => {
                let Some(path) = subject else { return Ok(()) };
                let xattrs = if inherits { FirstXattrs::Inherited } else { FirstXattrs::None };
                self.added(&path, symlink_target, xattrs, stat)
            }
            Change::Link { path, .. } => match subject {
                Some(existing) => self.linked(existing, path, stat),
                None => self.realign(path),
            },
            Change::Remove { path, stat: removed } => self.removed(path, removed),
            Change::Rename { from, moved, to, other, exchange } => {
                let forth = Move { from, to, kind: moved.kind };
                match other {
                    None => self.renamed(forth, stat),
                    Some(other) if exchange => {
                        self.exchanged(forth, Move { from: to, to: from, kind: other.kind }, stat)
                    }
                    Some(replaced) => {
                        self.renamed(forth, stat)?;
                        self.lost_a_name(replaced)
                    }
                }
            }
            Change::Edit { node, edit } => {
                let Some(path) = subject else { return Ok(()) };
                self.edited(&FinishedEdit { path: &path, edit, before: &node.stat, after: stat })
            }
        }
    }

    fn added(&mut self, path: &RelPath, symlink_target: Option<&[u8]>, xattrs: FirstXattrs, stat: &Stat) -> Result<()> {
        if !is_recordable(stat.kind) {
            return Ok(());
        }
        let process = self.process();
        let op = match symlink_target {
            Some(target) => Operation::SymlinkCreate { path: path.clone(), target: target.into() },
            None if stat.kind == Kind::Dir => Operation::DirCreate { path: path.clone(), mode: stat.mode },
            None => Operation::FileCreate { path: path.clone(), mode: stat.mode, content: Content::Staged { size: 0 } },
        };
        self.aligner.emitter.emit(&process, op, Some(stat))?;
        if xattrs == FirstXattrs::Inherited {
            self.aligner.align_xattrs(&process, path, stat)?;
        }
        if let Some(known) = self.aligner.emitter.ledger.get_mut(path) {
            known.writer = Some(process);
        }
        Ok(())
    }

    fn linked(&mut self, existing_path: RelPath, path: &RelPath, stat: &Stat) -> Result<()> {
        if self.aligner.ignores(path, Kind::File) {
            return self.aligner.emitter.restamp(&existing_path, stat);
        }
        let process = self.process();
        let op = Operation::HardLinkCreate { existing_path, new_path: path.clone() };
        self.aligner.emitter.emit(&process, op, Some(stat))
    }

    fn removed(&mut self, path: &RelPath, before: &Stat) -> Result<()> {
        if self.aligner.has(path) {
            let process = self.process();
            self.aligner.emitter.remove_tree(&process, path)?;
        }
        self.lost_a_name(before)
    }

    fn renamed(&mut self, moved: Move<'_>, stat: &Stat) -> Result<()> {
        if !self.stays_recorded(moved) {
            return self.realign_both_ends(moved);
        }
        let process = self.process();
        let emitter = &mut self.aligner.emitter;
        // The disk's directory was empty, whatever history still has in it.
        for child in emitter.ledger.children(moved.to) {
            emitter.remove_tree(&process, &child)?;
        }
        emitter.emit(&process, moved.opcode(), Some(stat))?;
        self.arrived(moved.to)
    }

    /// `stat` is of the node that went `forth`.
    fn exchanged(&mut self, forth: Move<'_>, back: Move<'_>, stat: &Stat) -> Result<()> {
        if !self.stays_recorded(forth) || !self.stays_recorded(back) {
            return self.realign_both_ends(forth);
        }
        let process = self.process();
        // Nothing recorded can have this name, so it is free to wait under.
        let aside = RelPath::ROOT.join(RESERVED);
        let steps = vec![Move { to: &aside, ..forth }.opcode(), back.opcode(), Move { from: &aside, ..forth }.opcode()];
        self.aligner.emitter.emit(&process, Operation::Batch(steps), None)?;
        self.aligner.emitter.restamp(forth.to, stat)?;
        if let Some(other) = self.aligner.root.stat(back.to)? {
            self.aligner.emitter.restamp(back.to, &other)?;
        }
        self.arrived(forth.to)?;
        self.arrived(back.to)
    }

    fn edited(&mut self, finished: &FinishedEdit<'_>) -> Result<()> {
        let path = finished.path;
        let stat = finished.after;
        let Some(known) = self.aligner.emitter.ledger.get_mut(path) else { return Ok(()) };
        let process = match self.caller.pid {
            Caller::MAPPING => self.callers.identify_mapper(stat.node, known.writer.as_deref()),
            thread => self.callers.identify(thread),
        };
        if finished.edit.changes_content() {
            known.writer = Some(process.clone());
        }

        let ops = finished.opcodes();
        let count = ops.len();
        if count == 0 {
            self.aligner.emitter.restamp(path, stat)?;
        }
        for (index, op) in ops.into_iter().enumerate() {
            let content = if index == 0 { finished.content() } else { &[] };
            // Only the last record carries the new stamp, so that a crash in between leaves the node in doubt.
            let stamp = if index + 1 == count { Some(stat) } else { None };
            self.aligner.emitter.emit_with_content(&process, op, stamp, content)?;
        }

        let ledger = self.aligner.ledger();
        if finished.sets_acl() || ledger.get(path).is_some_and(|known| finished.may_have_changed(&known.xattrs)) {
            self.aligner.align_xattrs(&process, path, stat)?;
        }
        Ok(())
    }

    /// It reads from `/proc`, so it is asked only for a change that is recorded.
    fn process(&mut self) -> Arc<Process> {
        self.callers.identify(self.caller.pid)
    }

    fn stays_recorded(&self, moved: Move<'_>) -> bool {
        self.aligner.has(moved.from) && !self.aligner.ignores(moved.to, moved.kind)
    }

    /// After a rename, other rules may apply to what a directory holds.
    fn arrived(&mut self, path: &RelPath) -> Result<()> {
        if self.aligner.rules.depend_on_place_of(self.aligner.ledger(), path) {
            return self.realign(path);
        }
        Ok(())
    }

    /// Losing one of several names changes a file's stamp, which must not look like a bypass.
    fn lost_a_name(&mut self, before: &Stat) -> Result<()> {
        if before.nlink > 1
            && let Some(twin) = self.aligner.recorded_twin(before)
            && let Some(now) = self.aligner.root.stat(&twin)?
            && self.aligner.agrees(&twin, before)
        {
            self.aligner.emitter.restamp(&twin, &now)?;
        }
        Ok(())
    }

    fn realign_both_ends(&mut self, moved: Move<'_>) -> Result<()> {
        self.realign(moved.from)?;
        self.realign(moved.to)
    }

    /// Records a change that crosses the edge of what is ignored by looking at its result.
    fn realign(&mut self, path: &RelPath) -> Result<()> {
        let is_out_of_history =
            !self.aligner.has(path) && self.aligner.ignores(path, Kind::Dir) && self.aligner.ignores(path, Kind::File);
        if is_out_of_history {
            return Ok(());
        }
        let process = self.process();
        self.aligner.align_tree(&Pass::by(&process), path)
    }
}
