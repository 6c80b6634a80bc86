//! Opens history, and reads its trees and records.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::opcode::{Record, RelPath, Seq, rules};
use crate::store::frames::{Pos, Reader, Scan};
use crate::store::index::{self, Index, IndexedOp, NodeVersion, Progress};
use crate::store::packs::PackReader;
use crate::store::{Config, Head, Settler, Store, decode_record};
use crate::{Error, Result};

/// How often a waiting reader looks at the index again.
const POLL: Duration = Duration::from_millis(5);

/// History up to the moment at which it was opened.
pub struct History {
    pub index: Index,
    /// Of the last opcode.
    pub seq: Seq,
    pub progress: Progress,
    pub(super) store_dir: PathBuf,
    /// Whether the store has ever been thinned, once that has been asked.
    pub(super) has_thinned: OnceCell<bool>,
    journal_dir: PathBuf,
    journal: RefCell<Reader>,
    pub(super) packs: RefCell<PackReader>,
}

pub(crate) type Tree = BTreeMap<RelPath, NodeVersion>;

/// What a reader can see of the work of whoever builds the index.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Indexing {
    Sweeping,
    Unreadable,
    At { generation: u64, journal: Pos },
}

impl Indexing {
    fn seen(head: &Head, opened: &Result<History>) -> Self {
        match opened {
            _ if head.sweep => Self::Sweeping,
            Ok(History { progress, .. }) => Self::At { generation: progress.generation, journal: progress.journal },
            Err(_) => Self::Unreadable,
        }
    }

    fn has_reached(self, head: &Head) -> bool {
        matches!(self, Self::At { generation, journal } if generation == head.generation && journal >= head.journal)
    }

    /// How long it may stay like this before a reader gives up.
    fn patience(self) -> Duration {
        match self {
            // A sweep shows no progress, so it gets longer.
            Self::Sweeping => Duration::from_secs(120),
            Self::Unreadable | Self::At { .. } => Duration::from_secs(10),
        }
    }
}

impl History {
    /// Waits if the index is being rebuilt, and rebuilds it if nobody is.
    pub fn open(store_dir: &Path) -> Result<Self> {
        Config::load(store_dir)?;
        let mut last_seen = None;
        let mut unchanged_since = Instant::now();
        loop {
            let head = Head::load(store_dir)?;
            let opened = Self::open_as_indexed(store_dir);
            let indexing = Indexing::seen(&head, &opened);
            if indexing.has_reached(&head) {
                return opened;
            }
            if let Ok(store) = Store::open(store_dir) {
                // Nobody holds the store. Opening a settler brings the index up to date.
                Settler::open(&Arc::new(store))?;
                return Self::open_as_indexed(store_dir);
            }
            if last_seen != Some(indexing) {
                last_seen = Some(indexing);
                unchanged_since = Instant::now();
            }
            if unchanged_since.elapsed() > indexing.patience() {
                opened?;
                return Err(Error::new("the index is not keeping up with the journal").hint("`everfs status` says why"));
            }
            std::thread::sleep(POLL);
        }
    }

    /// As far as the index has come, without waiting.
    pub fn open_as_indexed(store_dir: &Path) -> Result<Self> {
        let index = Index::open(&store_dir.join(index::FILE))?;
        let progress = index.progress()?;
        let journal_dir = Head { generation: progress.generation, ..Head::default() }.journal_dir(store_dir);
        let journal = RefCell::new(Reader::new(&journal_dir));
        let packs = RefCell::new(PackReader::new(store_dir)?);
        Ok(Self {
            index,
            seq: progress.seq,
            progress,
            store_dir: store_dir.into(),
            has_thinned: OnceCell::new(),
            journal_dir,
            journal,
            packs,
        })
    }

    /// Whether prune or forget has replaced this history.
    pub fn is_outdated(&self) -> bool {
        Head::load(&self.store_dir).is_ok_and(|head| head.generation != self.progress.generation)
    }

    pub fn config(&self) -> Result<Config> {
        Config::load(&self.store_dir)
    }

    /// What `.everfsignore` held at `seq`.
    pub fn rules_file(&self, seq: Seq) -> Result<Vec<u8>> {
        match self.index.entry_at(&RelPath::ROOT.join(rules::FILE), seq)? {
            Some(entry) => self.version(&entry)?.read(0, rules::MAX_SIZE as usize),
            None => Ok(Vec::new()),
        }
    }

    /// `top` and all below it at `seq`.
    pub fn tree(&self, top: &RelPath, seq: Seq) -> Result<Tree> {
        let mut tree = Tree::new();
        self.index.walk(top, seq, |path, entry| {
            tree.insert(path.clone(), entry);
        })?;
        Ok(tree)
    }

    /// Where the journal has the first opcode after `seq`.
    pub fn position_after(&self, seq: Seq) -> Result<Option<Pos>> {
        Ok(self.index.first_op_after(seq)?.map(|op| op.pos))
    }

    /// When the last opcode up to `seq` was made, and where the journal has it.
    pub fn last_op(&self, seq: Seq) -> Result<Option<IndexedOp>> {
        self.index.last_op_up_to(seq)
    }

    /// Visits the records from `start` on, oldest first.
    pub fn records(&self, start: Pos, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        let mut scan = Scan::new(&self.journal_dir, start);
        while let Some((_, payload)) = scan.next(self.progress.journal)? {
            visit(decode_record(payload)?)?;
        }
        Ok(())
    }

    pub(crate) fn record(&self, pos: Pos) -> Result<Record> {
        decode_record(&self.journal.borrow_mut().read(pos)?)
    }
}
