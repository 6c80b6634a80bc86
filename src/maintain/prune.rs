//! Drops old history, and keeps the moments that have a mark or a pin.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::disk;
use crate::history::{History, Moments, Tree};
use crate::opcode::{Content, Event, Operation, Process, Record, RelPath, Seq};
use crate::shell::Kind;
use crate::store::extents::Source;
use crate::store::index::{HistoryNode, NodeVersion};
use crate::store::{self, Settler};
use crate::time::Time;
use crate::{Error, Result, pijul, text};

/// The size limit never takes anything younger than this.
const PROTECTED_NANOS: i64 = 7 * 24 * 3600 * 1_000_000_000;

/// Why history is pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PruneCause {
    /// By a command. Only then may the Pijul repository be rebuilt, which is what returns its share
    /// of the space.
    Asked,
    /// The daemon has found the store over its size limit.
    OverLimit,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Pruned {
    /// The moments before this are gone, apart from marks. `None` if nothing was dropped.
    pub before: Option<Seq>,
    pub bytes_before: u64,
    pub bytes_after: u64,
    /// Why the store is still over its limit.
    pub warning: Option<String>,
}

impl Pipeline {
    /// Drops what is before `before`, or else as much as the size limit asks for.
    pub fn prune(&self, before: Option<Seq>, cause: PruneCause) -> Result<Pruned> {
        let usage = || disk::usage(&self.store.dir);
        // On a full disk the last records may not fit. They stay in the raw journal.
        self.flush().or_else(|error| if error.is_disk_full() { Ok(()) } else { Err(error) })?;
        let mut report = Pruned { bytes_before: usage(), ..Pruned::default() };
        if let Some(seq) = before {
            report.before = self.drop_before(seq, cause)?.then_some(seq);
        }
        let (limit, history) = (self.store.config().max_size, self.history()?);
        let oldest_protected = Moments::of(&history).seq_at(Time::now().as_nanos() - PROTECTED_NANOS)?;
        drop(history);
        let mut size = usage();
        while size > limit {
            // Going well below the limit keeps this from happening again at once.
            let seq = cut_for(&self.history()?, 1.0 - 0.8 * limit as f64 / size as f64)?.min(oldest_protected);
            if !self.drop_before(seq, cause)? {
                break;
            }
            (report.before, size) = (Some(seq), usage());
        }
        let over = self.track("size limit", self.check_size(size));
        Ok(Pruned { bytes_after: size, warning: over.err().map(|error| error.message), ..report })
    }

    /// Fails with what takes the space, if a store of `size` is over its limit.
    pub fn check_size(&self, size: u64) -> Result<()> {
        let limit = self.store.config().max_size;
        if size <= limit {
            return Ok(());
        }
        let heaviest: Vec<String> = self
            .history()?
            .heaviest()?
            .iter()
            .map(|(path, bytes)| format!("{path} ({})", text::size(*bytes)))
            .collect();
        Err(Error::new(format!(
            "the store takes {}, over its limit of {}, and marks and the last seven days are always kept; most was written to {}. \
             List such paths in .everfsignore, or use `everfs prune --before` or `--max-size`",
            text::size(size),
            text::size(limit),
            heaviest.join(", "),
        )))
    }

    /// Returns whether there was anything to drop.
    fn drop_before(&self, seq: Seq, cause: PruneCause) -> Result<bool> {
        let asked = cause == PruneCause::Asked;
        let (mut repository, mut slot) = (self.repository.lock(), self.settler.lock());
        if !asked {
            // Its worker may not have opened it yet.
            self.export_batch(&mut repository, Some(Seq::ZERO))?;
        }
        let history = self.history()?;
        // Pijul goes on from where it is, so that moment has to stay unless it starts over.
        let seq = if asked { seq } else { seq.min(repository.as_ref().map_or(Seq::ZERO, pijul::Repository::seq)) }
            .min(history.seq);
        let marks = history.marks()?.into_iter().map(|mark| mark.seq);
        let mut kept: BTreeSet<Seq> = marks.chain(store::pins(&self.store.dir)?).filter(|&kept| kept < seq).collect();
        kept.insert(Moments::of(&history).kept_at(seq)?);
        let moments =
            history.index.all("SELECT seq FROM ops WHERE seq <= ? LIMIT ?", (seq, kept.len() as i64 + 1), |row| {
                row.get::<_, Seq>(0)
            })?;
        let imported =
            history.index.one("SELECT min(seq) FROM boundaries", [], |row| row.get::<_, Option<Seq>>(0))?.flatten();
        if moments.iter().all(|moment| kept.contains(moment))
            || (seq <= imported.unwrap_or(Seq::MAX) && kept.len() == 1)
        {
            return Ok(false);
        }
        if let Some(repository) = repository.as_ref().filter(|_| !asked) {
            repository.hold_position()?;
        }
        let mut drop_pijul = || {
            *repository = None;
            pijul::remove(&self.store.disk, &self.store.dir)
        };
        // Pijul goes only once the new journal is written, and before that takes the old one's place.
        let rewritten = self.rewrite(&mut slot, |history, settler| {
            condense(history, &kept, settler).and_then(|()| if asked { drop_pijul() } else { Ok(()) })
        });
        match rewritten {
            Err(error) if asked && error.is_disk_full() && !history.is_outdated() => {
                drop_pijul()?;
                self.rewrite(&mut slot, |history, settler| condense(history, &kept, settler))?;
            }
            other => other?,
        }
        Ok(true)
    }

    /// Replaces the settled journal, then sweeps up after it and indexes it.
    pub(super) fn rewrite(
        &self,
        slot: &mut Option<Settler>,
        write: impl FnOnce(&History, &mut Settler) -> Result<()>,
    ) -> Result<()> {
        *slot = None;
        self.store.ballast.release();
        let settler = Settler::open(&self.store)?;
        // Only now is the index sure to hold all of the journal. What it lacked would be lost.
        let rewritten = settler.rewrite(|settler| write(&self.history()?, settler));
        // After a failure, this takes away what was half written.
        *slot = Some(Settler::open(&self.store)?);
        let _ = self.store.ballast.hold();
        rewritten
    }
}

/// The seq up to which `share` of all that was written since the last pruning was written.
fn cut_for(history: &History, share: f64) -> Result<Seq> {
    let sql = "SELECT seq FROM (
                 SELECT seq, total(written + 200) OVER (ORDER BY seq) AS so_far, total(written + 200) OVER () AS in_all
                 FROM saves WHERE pid != 0 OR process NOT IN (?, ?)
               ) WHERE so_far >= ? * in_all LIMIT 1";
    Ok(history
        .index
        .one(sql, (Process::PRUNED, Process::IMPORT, share), |row| row.get::<_, Seq>(0))?
        .unwrap_or(history.seq))
}

/// Writes a journal that leads straight from each kept moment to the next, and goes on as before
/// after the last.
fn condense(history: &History, kept: &BTreeSet<Seq>, settler: &mut Settler) -> Result<()> {
    let marks = history.marks()?;
    let (mut before, mut after) = (Tree::new(), Seq::ZERO);
    for &seq in kept {
        let time = history.last_op(seq)?.map(|(time, _)| time).or(history.progress.began).unwrap_or_default();
        let blank =
            Record { seq, time, span: 0, process: Process::none(Process::PRUNED), event: Event::Boundary, stamp: None };
        let tree = history.tree(&RelPath::ROOT, seq)?;
        Leap { history, settler, blank: &blank }.write(&before, &tree)?;
        settler.append(&Record { event: Event::Pruned { after }, ..blank.clone() })?;
        for mark in marks.iter().filter(|mark| mark.seq == seq) {
            settler.append(&Record { event: Event::Mark(mark.name.clone()), time: mark.time, ..blank.clone() })?;
        }
        (before, after) = (tree, seq);
    }
    // Events carry the seq of the opcode before them, so reading starts at that opcode.
    history.records(history.last_op(after)?.unwrap_or_default().1, |record| {
        let carries_on = record.seq > after
            || (record.seq == after
                && matches!(record.event, Event::RunStart { .. } | Event::Seen(_) | Event::Flushed));
        if carries_on { settler.append(&record) } else { Ok(()) }
    })
}

/// The opcodes that lead from one tree to another. They all have the later one's seq.
struct Leap<'a> {
    history: &'a History,
    settler: &'a mut Settler,
    blank: &'a Record,
}

impl Leap<'_> {
    fn emit(&mut self, op: Operation, entry: Option<&NodeVersion>) -> Result<()> {
        let stamp = entry.map(|NodeVersion { state, .. }| crate::opcode::Stamp {
            uid: state.uid,
            gid: state.gid,
            mtime: state.mtime,
            ..state.stamp.unwrap_or_default()
        });
        self.settler.append(&Record { event: Event::Op(op), stamp, ..self.blank.clone() })
    }

    fn write(&mut self, from: &Tree, to: &Tree) -> Result<()> {
        let stays = |path: &RelPath| {
            from.get(path).zip(to.get(path)).is_some_and(|(old, new)| old == new || (old.is_dir() && new.is_dir()))
        };
        for (path, old) in from.iter().rev().filter(|(path, _)| !stays(path)) {
            self.emit(Operation::delete(path.clone(), old.state.kind), None)?;
        }
        let mut names: HashMap<HistoryNode, &RelPath> =
            to.iter().filter(|(path, _)| stays(path)).map(|(path, entry)| (entry.node, path)).collect();
        for (at, new) in to.iter().filter(|(path, new)| from.get(path) != Some(new) && new.state.seq > Seq::ZERO) {
            let (path, state, old) = (at.clone(), &new.state, from.get(at).filter(|_| stays(at)));
            let op = match state.kind {
                Kind::Dir if old.is_some() || at.is_root() => Operation::SetPermissions { path, mode: state.mode },
                Kind::Dir => Operation::DirCreate { path, mode: state.mode },
                _ if let Some(&existing) = names.get(&new.node) => {
                    Operation::HardLinkCreate { existing_path: existing.clone(), new_path: path }
                }
                Kind::File => Operation::FileCreate { path, mode: state.mode, content: self.content(new)? },
                _ => Operation::SymlinkCreate { path, target: state.target.clone() },
            };
            names.entry(new.node).or_insert(at);
            self.emit(op, Some(new))?;
            for name in
                old.iter().flat_map(|old| old.state.xattrs.keys()).filter(|&name| !state.xattrs.contains_key(name))
            {
                self.emit(Operation::RemoveXattr { path: at.clone(), name: name.clone() }, Some(new))?;
            }
            for (name, value) in state.xattrs.clone() {
                self.emit(Operation::SetXattr { path: at.clone(), name, value }, Some(new))?;
            }
            if state.atime.is_some() {
                self.emit(Operation::SetTimestamps { path: at.clone(), atime: state.atime, mtime: None }, Some(new))?;
            }
        }
        Ok(())
    }

    fn content(&mut self, entry: &NodeVersion) -> Result<Content> {
        let (version, size) = (self.history.version(entry)?, entry.state.size);
        // Part of a blob would keep all of it on disk, so only a whole one is reused.
        if let Some((0, extent)) = version.extents.within(0, size).next()
            && let (Source::Blob(hash), 0) = (extent.source, extent.skip)
            && extent.length == size
            && self.history.blob_size(&hash)? == size
        {
            return Ok(Content::Blob { hash, size });
        }
        self.settler.store_content(size, |sink| version.stream(0, size, sink))
    }
}
