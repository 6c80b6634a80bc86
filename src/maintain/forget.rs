//! Erases files from history.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::history::History;
use crate::opcode::{Event, Operation, Record, RelPath, Seq};
use crate::shell::Kind;
use crate::store::frames::Pos;
use crate::store::index::int;
use crate::store::ledger::{Ledger, LedgerNode};
use crate::{Error, Result, pijul};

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
        let mut settler = self.flushed()?;
        let history = self.history()?;
        let doomed = find(&history, top)?;
        let copies = copies(&history, top)?;
        // Pijul goes first: were it left for later, a crash could leave the secret in it for good.
        *repository = None;
        pijul::remove(&self.store.disk, &self.store.dir)?;
        super::verify::drop_salvaged(&self.store)?;
        let (mut ledger, mut opcodes) = (Ledger::default(), 0);
        self.rewrite(&mut settler, |history, settler| {
            history.records(Pos::default(), |record| {
                let Some(op) = record.op() else { return settler.append(&record) };
                let mut steps: Vec<Operation> =
                    op.steps().iter().filter_map(|step| without(&mut ledger, &doomed, step)).collect();
                if steps == op.steps() {
                    return settler.append(&record);
                }
                opcodes += 1;
                let event = match steps.len() {
                    // The seq must stay taken, and remain a moment that can be named.
                    0 => Event::Erased,
                    1 => Event::Op(steps.remove(0)),
                    _ => Event::Op(Operation::Batch(steps)),
                };
                settler.append(&Record { event, stamp: None, ..record })
            })
        })?;
        let now = self.history()?;
        let copies =
            copies.into_iter().filter(|path| now.log(path, Seq::ZERO, |_| Ok(false)).unwrap_or(true)).collect();
        Ok(Forgotten { opcodes, copies })
    }
}

/// The files that were ever at or below `top`. None of them may still exist.
fn find(history: &History, top: &RelPath) -> Result<HashSet<LedgerNode>> {
    let (mut ledger, mut doomed) = (Ledger::default(), HashSet::new());
    history.records(Pos::default(), |record| {
        for step in record.op().into_iter().flat_map(Operation::steps) {
            // An editor that saves by renaming makes a new file, wherever the old one has been moved.
            let replaces = step.renamed_from().and(ledger.id(step.path())).is_some_and(|id| doomed.contains(&id));
            ledger.apply(step);
            doomed.extend(ledger.id(step.path()).filter(|_| replaces));
            // A rename of a directory above it can bring files there too.
            let deeper =
                [(step.path(), top), (top, step.path())].into_iter().find(|(inner, outer)| inner.starts_with(outer));
            if let Some((path, _)) = deeper.filter(|&(path, _)| path == step.path() || step.renamed_from().is_some()) {
                let paths = if step.renamed_from().is_some() { ledger.subtree(path) } else { vec![path.clone()] };
                doomed.extend(
                    paths
                        .iter()
                        .filter(|path| ledger.get(path).is_some_and(|known| known.kind != Kind::Dir))
                        .filter_map(|path| ledger.id(path)),
                );
            }
        }
        Ok(())
    })?;
    if let Some(path) = doomed.iter().filter_map(|&id| ledger.path(id)).min() {
        let named = if path.starts_with(top) { format!("{path} exists") } else { format!("{top} lives on as {path}") };
        return Err(Error::new(format!("{named} and is recorded, so it would only be recorded again"))
            .hint("delete it, or list it in .everfsignore, first"));
    }
    if doomed.is_empty() {
        return Err(
            Error::new(format!("history has no file at {top}")).hint("`everfs log --deleted` lists deleted files")
        );
    }
    Ok(doomed)
}

/// What is left of a step once the doomed files never existed.
fn without(ledger: &mut Ledger, doomed: &HashSet<LedgerNode>, step: &Operation) -> Option<Operation> {
    let is_doomed = |ledger: &Ledger, path| ledger.id(path).is_some_and(|id| doomed.contains(&id));
    let was_doomed = is_doomed(ledger, step.path());
    let replaced =
        ledger.get(step.path()).map(|known| known.kind).filter(|_| !was_doomed && step.renamed_from().is_some());
    ledger.apply(step);
    if is_doomed(ledger, step.path()) {
        return replaced.map(|kind| Operation::delete(step.path().clone(), kind));
    }
    (!was_doomed || step.renamed_from().is_some()).then(|| step.clone())
}

/// Paths elsewhere that were saved with the same bytes as one of the last versions under `top`.
fn copies(history: &History, top: &RelPath) -> Result<Vec<RelPath>> {
    let mut versions = Vec::new();
    history.log(top, Seq::ZERO, |save| {
        versions.extend((!save.is_dir && save.size > 0).then_some(save));
        Ok(versions.len() < 100)
    })?;
    let mut copies = std::collections::BTreeSet::new();
    for version in versions {
        let secret = history.index.entry(version.node, version.seq)?;
        let same_size = history.index.all(
            "SELECT node, seq, path FROM saves WHERE size = ? AND NOT is_dir LIMIT 1000",
            [int(version.size)],
            |row| Ok((row.get(0)?, row.get(1)?, RelPath::new(row.get::<_, Vec<u8>>(2)?).unwrap_or_default())),
        )?;
        for (node, seq, path) in same_size {
            if !path.starts_with(top)
                && !copies.contains(&path)
                && history.same_content(&secret, &history.index.entry(node, seq)?)?
            {
                copies.insert(path);
            }
        }
    }
    Ok(copies.into_iter().collect())
}
