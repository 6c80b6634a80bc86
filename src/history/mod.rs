//! Reading settled history. Any process may, while the directory is mounted or not.

mod log;
mod moments;
pub mod past;
mod rev;
mod runs;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use moments::Moments;
pub use rev::{Rev, check_mark_name};
pub use runs::Run;

use crate::beneath::PIECE;
use crate::opcode::{Content, Record, RelPath, Seq};
use crate::shell::Kind;
use crate::store::extents::{Extents, Source};
use crate::store::frames::{Pos, Reader, Scan};
use crate::store::index::{self, Index, NodeVersion, Progress};
use crate::store::packs::{DataSink, PackReader};
use crate::store::{Config, Head, Settler, Store, decode_record};
use crate::{Error, Result};

/// History up to the moment at which it was opened.
pub struct History {
    pub index: Index,
    /// Of the last opcode.
    pub seq: Seq,
    pub progress: Progress,
    store_dir: PathBuf,
    journal_dir: PathBuf,
    readers: RefCell<(Reader, PackReader)>,
}

#[derive(Clone, Debug)]
pub struct Mark {
    pub name: String,
    pub seq: Seq,
    pub time: i64,
}

pub type Tree = BTreeMap<RelPath, NodeVersion>;

impl History {
    /// Waits if the index is being rebuilt, and rebuilds it if nobody is.
    pub fn open(store_dir: &Path) -> Result<Self> {
        Config::load(store_dir)?;
        let (mut since, mut reached) = (Instant::now(), None);
        loop {
            let head = Head::load(store_dir)?;
            let opened = Self::open_as_indexed(store_dir);
            let at = opened.as_ref().ok().map(|history| (history.progress.generation, history.progress.journal));
            if !head.sweep
                && at.is_some_and(|(generation, journal)| generation == head.generation && journal >= head.journal)
            {
                return opened;
            }
            if let Ok(store) = Store::open(store_dir) {
                Settler::open(&Arc::new(store))?;
                return Self::open_as_indexed(store_dir);
            }
            // A sweep shows no progress, so it gets longer.
            let state = Some((head.sweep, at.filter(|_| !head.sweep)));
            if state != reached {
                (since, reached) = (Instant::now(), state);
            }
            if since.elapsed() > Duration::from_secs(if head.sweep { 120 } else { 10 }) {
                return opened.and(Err(
                    Error::new("the index is not keeping up with the journal").hint("`everfs status` says why")
                ));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// As far as the index has come, without waiting.
    pub fn open_as_indexed(store_dir: &Path) -> Result<Self> {
        let index = Index::open(&store_dir.join(index::FILE))?;
        let progress = index.progress()?;
        let journal_dir = Head { generation: progress.generation, ..Head::default() }.journal_dir(store_dir);
        let readers = RefCell::new((Reader::new(&journal_dir), PackReader::new(store_dir)?));
        Ok(Self { index, seq: progress.seq, progress, store_dir: store_dir.into(), journal_dir, readers })
    }

    /// Whether prune or forget has replaced this history.
    pub fn is_outdated(&self) -> bool {
        Head::load(&self.store_dir).is_ok_and(|head| head.generation != self.progress.generation)
    }

    pub fn marks(&self) -> Result<Vec<Mark>> {
        let sql = "SELECT name, seq, time FROM marks ORDER BY seq, time";
        self.index.all(sql, [], |row| Ok(Mark { name: row.get(0)?, seq: row.get(1)?, time: row.get(2)? }))
    }

    pub fn mark(&self, name: &str) -> Result<Option<Mark>> {
        Ok(self.marks()?.into_iter().find(|mark| mark.name == name))
    }

    /// `top` and all below it at `seq`.
    pub fn tree(&self, top: &RelPath, seq: Seq) -> Result<Tree> {
        let mut tree = Tree::new();
        self.index.walk(top, seq, |path, entry| drop(tree.insert(path.clone(), entry)))?;
        Ok(tree)
    }

    /// Where the journal has the first opcode after `seq`.
    pub fn position_after(&self, seq: Seq) -> Result<Option<Pos>> {
        self.index.one("SELECT segment, offset FROM ops WHERE seq > ? ORDER BY seq LIMIT 1", [seq], |row| {
            index::position(row, 0)
        })
    }

    /// When the last opcode up to `seq` was made, and where the journal has it.
    pub fn last_op(&self, seq: Seq) -> Result<Option<(i64, Pos)>> {
        let sql = "SELECT time, segment, offset FROM ops WHERE seq <= ? ORDER BY seq DESC LIMIT 1";
        self.index.one(sql, [seq], |row| Ok((row.get(0)?, index::position(row, 1)?)))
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
        decode_record(&self.readers.borrow_mut().0.read(pos)?)
    }

    pub fn blob_size(&self, blob: &crate::opcode::Hash) -> Result<u64> {
        self.readers.borrow_mut().1.size(&self.index, blob)
    }

    pub fn version(&self, entry: &NodeVersion) -> Result<Version<'_>> {
        Ok(Version { history: self, extents: self.index.extents(entry)?, size: entry.state.size })
    }

    /// A file's bytes or a symlink's target, unless longer than `limit`.
    pub fn content(&self, entry: &NodeVersion, limit: u64) -> Result<Option<Vec<u8>>> {
        match entry.state.kind {
            _ if entry.state.size > limit => Ok(None),
            Kind::File => self.version(entry)?.read(0, entry.state.size as usize).map(Some),
            _ => Ok(Some(entry.state.target.clone())),
        }
    }

    /// Whether two states of a path are the same to a user.
    pub fn alike(&self, a: Option<&NodeVersion>, b: Option<&NodeVersion>) -> Result<bool> {
        match (a, b) {
            (Some(a), Some(b)) => Ok(same_metadata(a, b) && self.same_content(a, b)?),
            _ => Ok(a.is_none() && b.is_none()),
        }
    }

    pub fn same_content(&self, a: &NodeVersion, b: &NodeVersion) -> Result<bool> {
        let (one, other) = (&a.state, &b.state);
        if (one.kind, one.size, &one.target) != (other.kind, other.size, &other.target) {
            return Ok(false);
        }
        if one.kind != Kind::File || (a.node, one.content_seq) == (b.node, other.content_seq) {
            return Ok(true);
        }
        let (a, b) = (self.version(a)?, self.version(b)?);
        Ok(a.extents == b.extents
            || a.matches(|offset| Ok(b.next_data(offset)), |offset, length| b.read(offset, length))?)
    }
}

/// Owners count only for root, who alone can set them.
pub(crate) fn same_metadata(a: &NodeVersion, b: &NodeVersion) -> bool {
    let (a, b) = (&a.state, &b.state);
    (a.mode, &a.xattrs) == (b.mode, &b.xattrs)
        && ((a.uid, a.gid) == (b.uid, b.gid) || !rustix::process::geteuid().is_root())
}

/// The content of a file at some moment.
pub struct Version<'a> {
    history: &'a History,
    pub extents: Extents,
    size: u64,
}

impl Version<'_> {
    /// Gives `sink` the data in `start..end` in order, skipping holes.
    pub fn stream(&self, start: u64, end: u64, sink: &mut DataSink<'_>) -> Result<()> {
        let history = self.history;
        let streamed = self.extents.within(start, end.min(self.size)).try_for_each(|(offset, extent)| {
            let range = extent.skip..extent.skip + extent.length;
            match extent.source {
                Source::Blob(hash) => history.readers.borrow_mut().1.read(&history.index, &hash, range, offset, sink),
                Source::Record(pos) => {
                    let record = history.record(pos)?;
                    let bytes = match record.op().and_then(|op| op.content()) {
                        Some(Content::Inline(bytes)) => bytes.get(range.start as usize..range.end as usize),
                        _ => None,
                    };
                    sink(offset, bytes.ok_or_else(|| Error::damaged("the index and the journal disagree"))?)
                }
            }
        });
        streamed.map_err(|error| match history.is_outdated() {
            true => Error::new("history was pruned while it was being read").hint("run the command again"),
            false => error,
        })
    }

    /// Shorter than `length` only at the end of the file.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut data = vec![0; self.size.saturating_sub(offset).min(length as u64) as usize];
        self.stream(offset, offset.saturating_add(data.len() as u64), &mut |at, bytes| {
            data[(at - offset) as usize..][..bytes.len()].copy_from_slice(bytes);
            Ok(())
        })?;
        Ok(data)
    }

    /// Where data may next be, at or after `offset`; the size if there is none.
    pub fn next_data(&self, offset: u64) -> u64 {
        for (start, extent) in self.extents.within(offset, self.size) {
            let Source::Blob(hash) = extent.source else { return start };
            let range = extent.skip..extent.skip + extent.length;
            let mut first = None;
            // Ending the read with an error is how it stops at the first data.
            let read =
                self.history.readers.borrow_mut().1.read(&self.history.index, &hash, range, start, &mut |at, _| {
                    first = Some(at);
                    Err(Error::new(""))
                });
            if read.is_err() {
                return first.unwrap_or(start);
            }
        }
        self.size
    }

    /// Compares with another file of the same size, skipping what is a hole in both.
    pub fn matches(
        &self,
        next_data: impl Fn(u64) -> Result<u64>,
        read: impl Fn(u64, usize) -> Result<Vec<u8>>,
    ) -> Result<bool> {
        let mut offset = 0;
        while offset < self.size {
            offset = self.next_data(offset).min(next_data(offset)?);
            let ours = self.read(offset, PIECE)?;
            if ours != read(offset, ours.len())? {
                return Ok(false);
            }
            offset = offset.saturating_add(PIECE as u64);
        }
        Ok(true)
    }
}
