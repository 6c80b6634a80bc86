//! Checks the journal, the content, the index and Pijul against each other.

use std::collections::HashSet;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::export::is_held_up;
use super::pipeline::Pipeline;
use crate::opcode::{Content, Hash, Seq};
use crate::pijul::PijulRepository;
use crate::store::frames::{self, Next, Pos, Scan};
use crate::store::index::{self, Index};
use crate::store::packs::{self, PackReader};
use crate::store::{Head, LastRecord, Settler, Store, decode_record};
use crate::{Context, Error, ErrorKind, Result};

const MAX_LISTED: usize = 20;
const JOURNAL_HINT: &str = "the journal is the truth and cannot be rebuilt; the files in the directory are untouched. \
     `everfs prune --before REV` may drop the damaged part; else move the store aside and mount again";

/// What verifying does about what it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VerifyMode {
    /// Problems are only reported.
    Check,
    /// What is derived and wrong is rebuilt.
    Repair,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Verdict {
    pub opcodes: u64,
    pub chunks: u64,
    pub changes: u64,
    pub problems: Vec<String>,
    pub repairs: Vec<String>,
    /// Some recorded content is lost. Recording the directory anew may bring it back.
    pub content_lost: bool,
}

impl Verdict {
    fn report(&mut self, problem: impl ToString) {
        if self.problems.contains(&problem.to_string()) {
            return;
        }
        match self.problems.len() {
            MAX_LISTED => self.problems.push("and more".into()),
            ..MAX_LISTED => self.problems.push(problem.to_string()),
            _ => {}
        }
    }
}

/// What is wrong in the store and can be repaired.
struct Repairable {
    /// One error for each damaged stretch of the packs.
    broken_frames: Vec<Error>,
    index_is_wrong: bool,
}

/// What is wrong in the packs themselves.
#[derive(Default)]
struct PackDamage {
    broken_frames: Vec<Error>,
    /// Their frames are sound, yet do not hold what their hash says.
    wrong_chunks: HashSet<Hash>,
}

impl Pipeline {
    /// `seq` is a boundary that has been recorded.
    pub fn verify(&self, seq: Seq, mode: VerifyMode) -> Result<Verdict> {
        let mut verdict = Verdict::default();
        let mut repository = self.repository.lock();
        // The index may be replaced, so no worker may be reading it.
        *repository = None;
        self.verify_store(mode, &mut verdict)?;
        self.verify_pijul(&mut repository, seq, mode, &mut verdict)?;
        Ok(verdict)
    }

    fn verify_store(&self, mode: VerifyMode, verdict: &mut Verdict) -> Result<()> {
        // Unless the system refused something, it may be the index that keeps settling from going on.
        if mode == VerifyMode::Repair && self.flush().is_err_and(|error| error.errno.is_none()) {
            Index::remove(&self.store)?;
        }
        let mut settler = self.flush_and_lock()?;
        let head = self.store.head()?;
        let found = self.check_store(&head, verdict)?;
        if mode == VerifyMode::Repair {
            return self.repair_store(&mut settler, &head, &found, verdict);
        }
        if found.index_is_wrong {
            verdict.report("the index does not match the journal");
        }
        for problem in found.broken_frames {
            verdict.report(problem);
        }
        Ok(())
    }

    fn check_store(&self, head: &Head, verdict: &mut Verdict) -> Result<Repairable> {
        let scratch = self.store.dir.join("verify");
        self.store.disk.remove(&scratch)?;
        std::fs::create_dir(&scratch).cannot("create", &scratch)?;
        let checked = self.check_by_fresh_index(&scratch.join(index::FILE), head, verdict);
        self.store.disk.remove(&scratch)?;
        checked.map_err(|error| if error.errno.is_none() { error.hint(JOURNAL_HINT) } else { error })
    }

    /// Indexes the whole store anew at `path`, and goes by that index.
    fn check_by_fresh_index(&self, path: &Path, head: &Head, verdict: &mut Verdict) -> Result<Repairable> {
        let fresh = Index::create(&self.store.disk, path, head.generation)?;
        fresh.catch_up(&self.store, head)?;
        let mut reader = PackReader::new(&self.store.dir)?;
        let damage = check_packs(&self.store, head, &mut reader, verdict)?;
        check_opcodes(&self.store, head, &fresh, &mut reader, &damage.wrong_chunks, verdict)?;
        let stored = self.history().and_then(|history| history.index.fingerprint());
        let index_is_wrong = stored.ok() != Some(fresh.fingerprint()?);
        Ok(Repairable { broken_frames: damage.broken_frames, index_is_wrong })
    }

    fn repair_store(
        &self,
        slot: &mut Option<Settler>,
        head: &Head,
        found: &Repairable,
        verdict: &mut Verdict,
    ) -> Result<()> {
        if found.index_is_wrong {
            *slot = None;
            Index::remove(&self.store)?;
            self.settle_batch(slot, head.raw, LastRecord::MayMerge)?;
            verdict.repairs.push("rebuilt the index".into());
        }
        if !found.broken_frames.is_empty() {
            // The journal is copied as it is, for the sake of the sweep that follows.
            self.rewrite(slot, |history, settler| history.records(Pos::default(), |record| settler.append(&record)))?;
            verdict.repairs.push("removed the damaged frames from the content store".into());
        }
        Ok(())
    }

    fn verify_pijul(
        &self,
        slot: &mut Option<PijulRepository>,
        seq: Seq,
        mode: VerifyMode,
        verdict: &mut Verdict,
    ) -> Result<()> {
        let mut checked = self.check_pijul(slot, seq);
        // Being locked out or short of room is no reason to make everyone clone again.
        let is_unsound = checked.as_ref().is_err_and(|error| !is_held_up(error));
        if is_unsound && mode == VerifyMode::Repair && !verdict.content_lost {
            self.remove_pijul(slot)?;
            verdict.repairs.push("rebuilt the Pijul repository: clones of it must be made again".into());
            checked = self.check_pijul(slot, seq);
        }
        match checked {
            Ok(changes) => verdict.changes = changes,
            Err(error) if is_held_up(&error) && verdict.problems.is_empty() => {
                let repairs: String = verdict.repairs.iter().map(|repair| format!(" ({repair})")).collect();
                return Err(error).context(|| format!("history is sound{repairs}, but Pijul could not be checked"));
            }
            Err(error) => verdict.report(error),
        }
        Ok(())
    }

    /// Opens the repository anew, brings it to a boundary and checks it. Returns the number of changes.
    fn check_pijul(&self, slot: &mut Option<PijulRepository>, seq: Seq) -> Result<u64> {
        *slot = None;
        while self.export_batch(slot, Some(seq))? {}
        let last = self.history()?.seq;
        // The worker may be past `seq`, in the middle of a save.
        if slot.as_ref().is_some_and(|repository| repository.seq() > seq) {
            while self.export_batch(slot, Some(last))? {}
        }
        match slot {
            Some(repository) => repository.check(),
            None => Ok(0),
        }
    }
}

/// For damage that repairing itself has met, where the usual hint would only lead back to it.
pub(crate) fn beyond_repair(error: Error) -> Error {
    if error.kind == ErrorKind::Damaged { error.hint(JOURNAL_HINT) } else { error }
}

/// Reads and counts every chunk.
fn check_packs(store: &Store, head: &Head, reader: &mut PackReader, verdict: &mut Verdict) -> Result<PackDamage> {
    let dir = store.dir.join(packs::DIR);
    let mut damage = PackDamage::default();
    for segment in frames::segments(&dir)? {
        let mut scan = Scan::new(&dir, Pos::start_of(segment));
        let end = head.packs.min(Pos::start_of(segment + 1));
        let mut after_broken = false;
        loop {
            match scan.try_next(end)? {
                Next::End => break,
                Next::Frame(_, payload) => {
                    let hash = packs::frame_hash(payload);
                    if reader.unpack(&hash, payload).is_err() {
                        damage.wrong_chunks.insert(hash);
                    }
                    verdict.chunks += 1;
                    after_broken = false;
                }
                Next::Broken(pos) => {
                    if !after_broken {
                        damage.broken_frames.push(frames::damage(&dir, pos));
                    }
                    after_broken = true;
                    scan.skip(end)?;
                }
            }
        }
    }
    Ok(damage)
}

/// Counts the opcodes, and reports those whose content is lost.
fn check_opcodes(
    store: &Store,
    head: &Head,
    index: &Index,
    reader: &mut PackReader,
    wrong_chunks: &HashSet<Hash>,
    verdict: &mut Verdict,
) -> Result<()> {
    let mut journal = Scan::new(&head.journal_dir(&store.dir), Pos::default());
    while let Some((_, payload)) = journal.next(head.journal)? {
        let record = decode_record(payload)?;
        let Some(op) = record.op() else { continue };
        verdict.opcodes += 1;
        let Some(Content::Blob { hash, .. }) = op.content() else { continue };
        let mut chunks = HashSet::new();
        let mut whole = reader.collect(index, hash, &mut chunks).is_ok();
        for chunk in &chunks {
            whole &= !wrong_chunks.contains(chunk) && index.chunk(chunk)?.is_some();
        }
        if !whole {
            verdict.content_lost = true;
            verdict.report(format!("what opcode {} wrote to {} is damaged", record.seq, op.path()));
        }
    }
    Ok(())
}
