//! Erases files from history.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::notes::UpkeepNotes;
use super::pipeline::Pipeline;
use super::salvage::drop_salvaged;
use super::secrets::Secrets;
use crate::history::History;
use crate::opcode::{Event, Operation, Record, RelPath, RunId, Seq};
use crate::shell::Kind;
use crate::store::frames::Pos;
use crate::store::ledger::{Ledger, LedgerNode};
use crate::store::{self, Settler};
use crate::{Error, ErrorKind, Result};

/// Copies are looked for of this many of the last versions.
const VERSIONS_COMPARED: usize = 100;

#[derive(Debug, Serialize, Deserialize)]
pub struct Forgotten {
    pub opcodes: u64,
    /// Other files that at some time had the same content as a version of it, and still do in history.
    pub copies: Vec<RelPath>,
    #[serde(default)]
    pub reach: ForgetReach,
}

/// What forgetting a path takes besides the versions under that path.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ForgetReach {
    /// The names elsewhere that the same files had. Their versions under these go too.
    pub other_names: Vec<RelPath>,
    /// The marks whose trees lose a file.
    pub marks: Vec<String>,
    /// Likewise the bases of workspaces, by the names of their pins.
    pub workspaces: Vec<String>,
    /// The runs whose command line has a part of the content, which is blanked out.
    pub runs: Vec<RunId>,
}

impl Forgotten {
    /// What [`Pipeline::forget`] would do.
    pub fn preview(history: &History, store_dir: &Path, top: &RelPath) -> Result<Self> {
        Doomed::find(history, top)?.effects(history, store_dir, top)
    }
}

impl Pipeline {
    /// Erases every file that was ever at or below `top`, under all the names that it had.
    pub fn forget(&self, top: &RelPath) -> Result<Forgotten> {
        self.raw.roll()?;
        let mut repository = self.repository.lock();
        let mut settler = self.flush_and_lock()?;
        let history = self.history()?;
        let doomed = Doomed::find(&history, top)?;
        let forgotten = doomed.effects(&history, &self.store.dir, top)?;
        let secrets = Secrets::of(&history, top)?;
        // Pijul goes first: were it left for later, a crash could leave the secret in it for good.
        self.remove_pijul(&mut repository)?;
        drop_salvaged(&self.store)?;
        UpkeepNotes::forget_paths(&self.store)?;
        self.rewrite(&mut settler, |history, settler| doomed.erase(history, &secrets, settler))?;
        Ok(forgotten)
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

    /// What erasing these files does, which are those of `top`.
    fn effects(&self, history: &History, store_dir: &Path, top: &RelPath) -> Result<Forgotten> {
        let mut ledger = Ledger::default();
        let mut opcodes = 0;
        let mut names = BTreeSet::new();
        // Names that other files have had too.
        let mut shared_names = HashSet::new();
        let mut present = HashSet::new();
        // Whether any of the files exists, from each seq on.
        let mut presence = BTreeMap::new();
        history.records(Pos::default(), |record| {
            let Some(op) = record.op() else { return Ok(()) };
            let mut is_changed = false;
            for step in op.steps() {
                let replaced = ledger.id(step.path());
                is_changed |= self.left_of(&mut ledger, step).as_ref() != Some(step);
                if let Some(id) = replaced.filter(|&id| ledger.path(id).is_none()) {
                    present.remove(&id);
                }
                for path in paths_reached(&ledger, step, &RelPath::ROOT) {
                    let Some(id) = ledger.id(&path) else { continue };
                    if self.0.contains(&id) {
                        present.insert(id);
                        names.insert(path);
                    } else {
                        shared_names.insert(path);
                    }
                }
            }
            if is_changed {
                opcodes += 1;
                presence.insert(record.seq, !present.is_empty());
            }
            Ok(())
        })?;
        let loses_a_file = |seq: Seq| presence.range(..=seq).next_back().is_some_and(|(_, &exists)| exists);
        let secrets = Secrets::of(history, top)?;
        let mut copies = copies(history, top)?;
        copies.retain(|path| shared_names.contains(path));
        let marks = history.marks()?.into_iter().filter(|mark| loses_a_file(mark.seq));
        let pins = store::pins(store_dir)?.into_iter().filter(|pin| loses_a_file(pin.seq));
        let runs = history.runs()?.into_iter().filter(|run| secrets.blank_out(&run.command) != run.command);
        let reach = ForgetReach {
            other_names: names.into_iter().filter(|path| !path.starts_with(top) && is_logged(history, path)).collect(),
            marks: marks.map(|mark| mark.name).collect(),
            workspaces: pins.map(|pin| pin.name).collect(),
            runs: runs.map(|run| run.id).collect(),
        };
        Ok(Forgotten { opcodes, copies, reach })
    }

    /// Copies the journal without these files, and without their content in command lines.
    fn erase(&self, history: &History, secrets: &Secrets, settler: &mut Settler) -> Result<()> {
        let mut ledger = Ledger::default();
        history.records(Pos::default(), |mut record| {
            if let Event::RunStart { command, .. } = &mut record.event {
                *command = secrets.blank_out(command);
            }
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
            let event = match steps.len() {
                // The seq must stay taken, and remain a moment that can be named.
                0 => Event::Erased,
                1 => Event::Op(steps.remove(0)),
                _ => Event::Op(Operation::Batch(steps)),
            };
            settler.append(&Record { event, stamp: None, ..record })
        })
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

/// Whether `everfs log` shows this name. An editor's temporary name it does not.
fn is_logged(history: &History, path: &RelPath) -> bool {
    let mut is_logged = false;
    let mut has_saves = false;
    let read = history.log(path, Seq::ZERO, |save| {
        has_saves = true;
        is_logged = save.path == *path;
        Ok(!is_logged)
    });
    // A path that only came about by the move of a directory has no saves at all.
    is_logged || !has_saves || read.is_err()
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
    // These go too, whatever they were called.
    let erased: HashSet<_> = versions.iter().map(|version| version.node).collect();
    let mut copies = BTreeSet::new();
    for version in versions {
        let secret = index.entry(version.node, version.seq)?;
        for other in index.saves_of_size(version.size)? {
            if other.path.starts_with(top) || erased.contains(&other.node) || copies.contains(&other.path) {
                continue;
            }
            if history.same_content(&secret, &index.entry(other.node, other.seq)?)? {
                copies.insert(other.path);
            }
        }
    }
    Ok(copies.into_iter().collect())
}
