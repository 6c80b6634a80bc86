//! Erases files from history.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use super::pipeline::Pipeline;
use super::salvage::drop_salvaged;
use crate::history::History;
use crate::opcode::{Event, Operation, Record, RelPath, Seq};
use crate::shell::Kind;
use crate::store::Settler;
use crate::store::frames::Pos;
use crate::store::ledger::{Ledger, LedgerNode};
use crate::{Error, ErrorKind, Result};

/// Copies are looked for of this many of the last versions.
const VERSIONS_COMPARED: usize = 100;

#[derive(Debug, Serialize, Deserialize)]
pub struct Forgotten {
    pub opcodes: u64,
    /// Other files that at some time had the same content as a version of it, and still do in history.
    pub copies: Vec<RelPath>,
}

impl Pipeline {
    /// Erases every file that was ever at or below `top`, under all the names that it had.
    pub fn forget(&self, top: &RelPath) -> Result<Forgotten> {
        self.raw.roll()?;
        let mut repository = self.repository.lock();
        let mut settler = self.flush_and_lock()?;
        let history = self.history()?;
        let doomed = Doomed::find(&history, top)?;
        let mut copies = copies(&history, top)?;
        // Pijul goes first: were it left for later, a crash could leave the secret in it for good.
        self.remove_pijul(&mut repository)?;
        drop_salvaged(&self.store)?;
        let mut opcodes = 0;
        self.rewrite(&mut settler, |history, settler| {
            opcodes = doomed.erase(history, settler)?;
            Ok(())
        })?;
        // Some were only other names of what has just been erased.
        let rewritten = self.history()?;
        copies.retain(|path| rewritten.log(path, Seq::ZERO, |_| Ok(false)).unwrap_or(true));
        Ok(Forgotten { opcodes, copies })
    }
}

/// The files to erase, as they are numbered by a ledger that follows the journal from its start.
#[derive(Default)]
struct Doomed(HashSet<LedgerNode>);

impl Doomed {
    /// The files that were ever at or below `top`. None of them may still exist.
    fn find(history: &History, top: &RelPath) -> Result<Self> {
        let mut ledger = Ledger::default();
        let mut doomed = Self::default();
        history.records(Pos::default(), |record| {
            if let Some(op) = record.op() {
                for step in op.steps() {
                    doomed.follow(&mut ledger, step, top);
                }
            }
            Ok(())
        })?;
        if let Some(path) = doomed.0.iter().filter_map(|&id| ledger.path(id)).min() {
            let named =
                if path.starts_with(top) { format!("{path} exists") } else { format!("{top} lives on as {path}") };
            let message = format!("{named} and is recorded, so it would only be recorded again");
            return Err(Error::of(ErrorKind::Invalid, message).hint("delete it, or list it in .everfsignore, first"));
        }
        if doomed.0.is_empty() {
            return Err(Error::of(ErrorKind::NotFound, format!("history has no file at {top}"))
                .hint("`everfs log --deleted` lists deleted files"));
        }
        Ok(doomed)
    }

    /// Applies `step` to the ledger, and adds the files that it dooms.
    fn follow(&mut self, ledger: &mut Ledger, step: &Operation, top: &RelPath) {
        // An editor that saves by renaming makes a new file, wherever the old one has been moved.
        let replaces_doomed = step.renamed_from().is_some() && self.has(ledger, step.path());
        ledger.apply(step);
        if replaces_doomed && let Some(id) = ledger.id(step.path()) {
            self.0.insert(id);
        }
        for path in paths_reached(ledger, step, top) {
            let is_file = ledger.get(&path).is_some_and(|known| known.kind != Kind::Dir);
            if is_file && let Some(id) = ledger.id(&path) {
                self.0.insert(id);
            }
        }
    }

    fn has(&self, ledger: &Ledger, path: &RelPath) -> bool {
        ledger.id(path).is_some_and(|id| self.0.contains(&id))
    }

    /// Copies the journal without these files. Returns how many opcodes that changed.
    fn erase(&self, history: &History, settler: &mut Settler) -> Result<u64> {
        let mut ledger = Ledger::default();
        let mut changed = 0;
        history.records(Pos::default(), |record| {
            let Some(op) = record.op() else { return settler.append(&record) };
            let mut steps = Vec::new();
            for step in op.steps() {
                if let Some(left) = self.left_of(&mut ledger, step) {
                    steps.push(left);
                }
            }
            if steps == op.steps() {
                return settler.append(&record);
            }
            changed += 1;
            let event = match steps.len() {
                // The seq must stay taken, and remain a moment that can be named.
                0 => Event::Erased,
                1 => Event::Op(steps.remove(0)),
                _ => Event::Op(Operation::Batch(steps)),
            };
            settler.append(&Record { event, stamp: None, ..record })
        })?;
        Ok(changed)
    }

    /// Applies `step` to the ledger. Returns what is left of it once these files never existed.
    fn left_of(&self, ledger: &mut Ledger, step: &Operation) -> Option<Operation> {
        let path = step.path();
        let was_doomed = self.has(ledger, path);
        let old_kind = ledger.get(path).map(|known| known.kind);
        ledger.apply(step);
        let is_doomed = self.has(ledger, path);
        if step.renamed_from().is_none() {
            return (!was_doomed && !is_doomed).then(|| step.clone());
        }
        if !is_doomed {
            return Some(step.clone());
        }
        if was_doomed {
            return None;
        }
        // Whatever a doomed file replaced has still gone.
        old_kind.map(|kind| Operation::delete(path.clone(), kind))
    }
}

/// The paths at or below `top` to which `step`, just applied, may have brought something.
fn paths_reached(ledger: &Ledger, step: &Operation, top: &RelPath) -> Vec<RelPath> {
    let path = step.path();
    let is_rename = step.renamed_from().is_some();
    if path.starts_with(top) {
        if is_rename { ledger.subtree(path) } else { vec![path.clone()] }
    } else if is_rename && top.starts_with(path) {
        // A rename of a directory above it can bring files there too.
        ledger.subtree(top)
    } else {
        Vec::new()
    }
}

/// Paths elsewhere that were saved with the same bytes as one of the last versions under `top`.
fn copies(history: &History, top: &RelPath) -> Result<Vec<RelPath>> {
    let index = &history.index;
    let mut versions = Vec::new();
    history.log(top, Seq::ZERO, |save| {
        if !save.is_dir && save.size > 0 {
            versions.push(save);
        }
        Ok(versions.len() < VERSIONS_COMPARED)
    })?;
    let mut copies = BTreeSet::new();
    for version in versions {
        let secret = index.entry(version.node, version.seq)?;
        for other in index.saves_of_size(version.size)? {
            if other.path.starts_with(top) || copies.contains(&other.path) {
                continue;
            }
            if history.same_content(&secret, &index.entry(other.node, other.seq)?)? {
                copies.insert(other.path);
            }
        }
    }
    Ok(copies.into_iter().collect())
}
