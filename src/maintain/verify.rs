//! Checks the journal, the content, the index and Pijul against each other.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::history::History;
use crate::opcode::{Content, Hash, Seq};
use crate::store::frames::{self, Next, Pos, Scan};
use crate::store::index::{self, Index};
use crate::store::packs::{self, PackReader};
use crate::store::{Head, LastRecord, Store, decode_record};
use crate::{Context, Error, Result, pijul};

const MAX_LISTED: usize = 20;
const SALVAGED: &str = "damaged-raw-";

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
        match self.problems.len() {
            MAX_LISTED => self.problems.push("and more".into()),
            ..MAX_LISTED => self.problems.push(problem.to_string()),
            _ => {}
        }
    }
}

impl Pipeline {
    /// `seq` is a boundary that has been recorded.
    pub fn verify(&self, seq: Seq, mode: VerifyMode) -> Result<Verdict> {
        let repair = mode == VerifyMode::Repair;
        let mut verdict = Verdict::default();
        let mut repository = self.repository.lock();
        if repair && self.flush().is_err_and(|error| error.errno.is_none()) {
            Index::remove(&self.store)?;
        }
        let mut settler = self.flushed()?;
        let head = self.store.head()?;

        let scratch = self.store.dir.join("verify");
        self.store.disk.remove(&scratch)?;
        std::fs::create_dir(&scratch).cannot("create", &scratch)?;
        let checked = Index::create(&self.store.disk, &scratch.join(index::FILE), head.generation).and_then(|fresh| {
            fresh.catch_up(&self.store, &head)?;
            let broken = check_content(&self.store, &head, &fresh, &mut verdict)?;
            let stored = self.history().and_then(|history| history.index.fingerprint());
            Ok((broken, stored.ok() == Some(fresh.fingerprint()?)))
        });
        self.store.disk.remove(&scratch)?;
        let (broken, index_is_right) = checked.map_err(|error| match error.errno {
            None => error.hint(
                "the journal is the truth and cannot be rebuilt; the files in the directory are untouched. \
                 `everfs prune --before REV` may drop the damaged part; else move the store aside and mount again",
            ),
            Some(_) => error,
        })?;
        if !index_is_right && repair {
            *settler = None;
            Index::remove(&self.store)?;
            self.settle_batch(&mut settler, head.raw, LastRecord::MayMerge)?;
            verdict.repairs.push("rebuilt the index".into());
        } else if !index_is_right {
            verdict.report("the index does not match the journal");
        }
        if !broken.is_empty() && repair {
            self.rewrite(&mut settler, |history, settler| {
                history.records(Pos::default(), |record| settler.append(&record))
            })?;
            verdict.repairs.push("removed the damaged frames from the content store".into());
        } else {
            broken.into_iter().for_each(|problem| verdict.report(problem));
        }
        drop(settler);

        let check = |repository: &mut Option<pijul::Repository>| {
            *repository = None;
            while self.export_batch(repository, Some(seq))? {}
            let history: History = self.history()?;
            // The worker may be past `seq`, in the middle of a save.
            while repository.as_ref().is_some_and(|at| at.seq() > seq)
                && self.export_batch(repository, Some(history.seq))?
            {}
            repository.as_ref().map_or(Ok(0), |repository| repository.check(&self.history()?))
        };
        let mut checked = check(&mut repository);
        if checked.is_err() && repair && !verdict.content_lost {
            repository.take();
            pijul::remove(&self.store.disk, &self.store.dir)?;
            verdict.repairs.push("rebuilt the Pijul repository: clones of it must be made again".into());
            checked = check(&mut repository);
        }
        match checked {
            Ok(changes) => verdict.changes = changes,
            Err(error) => verdict.report(error),
        }
        Ok(verdict)
    }
}

/// Reports opcodes whose content is lost. Returns what is broken in the packs themselves.
fn check_content(store: &Store, head: &Head, index: &Index, verdict: &mut Verdict) -> Result<Vec<Error>> {
    let dir = store.dir.join(packs::DIR);
    let mut reader = PackReader::new(&store.dir)?;
    let (mut broken, mut wrong) = (Vec::new(), HashSet::<Hash>::new());
    for segment in frames::segments(&dir)? {
        let (mut scan, end) = (Scan::new(&dir, Pos::start_of(segment)), head.packs.min(Pos::start_of(segment + 1)));
        let mut intact = true;
        loop {
            match scan.try_next(end)? {
                Next::End => break,
                Next::Frame(_, payload) => {
                    let hash = packs::frame_hash(payload);
                    wrong.extend(reader.unpack(&hash, payload).err().map(|_| hash));
                    (verdict.chunks, intact) = (verdict.chunks + 1, true);
                }
                Next::Broken(pos) => {
                    broken.extend(std::mem::take(&mut intact).then(|| frames::damage(&dir, pos)));
                    scan.skip(end)?;
                }
            }
        }
    }
    let mut journal = Scan::new(&head.journal_dir(&store.dir), Pos::default());
    while let Some((_, payload)) = journal.next(head.journal)? {
        let record = decode_record(payload)?;
        let Some(op) = record.op() else { continue };
        verdict.opcodes += 1;
        let Some(Content::Blob { hash, .. }) = op.content() else { continue };
        let mut chunks = HashSet::new();
        let mut whole = reader.collect(index, hash, &mut chunks).is_ok();
        for chunk in &chunks {
            whole &= !wrong.contains(chunk) && index.chunk(chunk)?.is_some();
        }
        if !whole {
            verdict.content_lost = true;
            verdict.report(format!("what opcode {} wrote to {} is damaged", record.seq, op.path()));
        }
    }
    Ok(broken)
}

/// Gives up the raw journal from its first damaged frame on, keeping a copy. Returns where that is.
pub fn salvage_raw(store: &Store) -> Result<std::path::PathBuf> {
    let (raw, aside) = (store.raw_dir(), store.dir.join(format!("{SALVAGED}{}", crate::time::Time::now().secs)));
    std::fs::create_dir_all(&raw).and_then(|()| std::fs::create_dir_all(&aside)).cannot("create", &aside)?;
    for segment in frames::segments(&raw)? {
        std::fs::copy(frames::segment_path(&raw, segment), frames::segment_path(&aside, segment))
            .cannot("copy to", &aside)?;
    }
    store.disk.write_cell(&store.durable_path(), &store.head()?.raw)?;
    Ok(aside)
}

/// Removes the copies that [`salvage_raw`] has kept.
pub(super) fn drop_salvaged(store: &Store) -> Result<()> {
    let entries = store.dir.read_dir().cannot("read", &store.dir)?.flatten();
    let mut copies = entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(SALVAGED.as_bytes()));
    copies.try_for_each(|copy| store.disk.remove(&copy.path()))
}
