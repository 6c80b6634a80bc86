//! Moves records from the raw journal into the settled journal, the packs and the index.

use std::collections::HashSet;
use std::sync::Arc;

use rustix::fs::FallocateFlags;

use super::frames::{self, Appender, Next, Pos, Scan};
use super::index::Index;
use super::packs::{self, BlobWriter, PackReader, PackWriter};
use super::raw::RawFrame;
use super::{Head, Store, decode_record};
use crate::opcode::{self, Content, Hash, Record, Seq};
use crate::{Context, Result};

const SEGMENT: u64 = 64 << 20;

/// What settling does with the last record that it reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LastRecord {
    /// It stays in the raw journal, so that the next one can be merged into it.
    MayMerge,
    /// It is settled too, and waits for none to merge with.
    Settle,
}

/// A record that the next one may still be merged into.
struct Pending {
    start: Pos,
    record: Record,
    content: BlobWriter,
}

/// After any error it must be dropped. Opening it again returns to the last commit.
pub struct Settler {
    store: Arc<Store>,
    head: Head,
    quiet: i64,
    scan: Scan,
    journal: Appender,
    packs: PackWriter,
    index: Index,
    pending: Option<Pending>,
    capture: Option<(Pos, BlobWriter)>,
    seq: Seq,
}

impl Settler {
    pub fn open(store: &Arc<Store>) -> Result<Self> {
        let mut head = store.head()?;
        for (dir, end) in [(head.journal_dir(&store.dir), head.journal), (store.dir.join(packs::DIR), head.packs)] {
            if frames::segment_path(&dir, end.segment).metadata().map_or(0, |file| file.len()) < end.offset {
                return Err(frames::damage(&dir, end));
            }
        }
        for entry in store.dir.read_dir()?.flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(b"journal-")
                && entry.path() != head.journal_dir(&store.dir)
            {
                store.disk.remove(&entry.path())?;
            }
        }
        let journal = Appender::open(&store.disk, &head.journal_dir(&store.dir), head.journal)?;
        let packs = PackWriter::open(&store.disk, &store.dir, head.packs)?;
        std::fs::create_dir_all(store.raw_dir())?;
        store.disk.sync(&store.dir)?;
        if head.sweep {
            sweep(store, &head)?;
            head.sweep = false;
            store.set_head(&head)?;
        }
        let (index, quiet) = (Index::open_current(store, &head)?, store.config().quiet_nanos());
        let scan = Scan::new(&store.raw_dir(), head.raw);
        let this = Self {
            store: store.clone(),
            head,
            quiet,
            scan,
            journal,
            packs,
            index,
            pending: None,
            capture: None,
            seq: head.seq,
        };
        this.drop_settled_raw()?;
        Ok(this)
    }

    /// Settles raw frames before `end`, stopping after about `budget` bytes. Returns whether it
    /// reached `end`.
    pub fn settle(&mut self, end: Pos, budget: u64, last: LastRecord) -> Result<bool> {
        let mut scan = std::mem::replace(&mut self.scan, Scan::new(&self.store.dir, Pos::END));
        let mut spent = 0;
        while spent < budget
            && let Some((pos, payload)) = scan.next(end)?
        {
            // Each record costs time in the index, however small it is.
            spent += payload.len() as u64 + 4096;
            self.take(pos, payload)?;
        }
        self.scan = scan;
        if last == LastRecord::Settle {
            self.finish_pending()?;
        }
        self.commit()?;
        Ok(self.scan.pos() >= end)
    }

    fn take(&mut self, pos: Pos, payload: &[u8]) -> Result<()> {
        let (frame, bytes) = RawFrame::decode(payload)?;
        let mut record = match frame {
            RawFrame::Record(record) => record,
            RawFrame::Cut => return self.finish_pending(),
            RawFrame::Capture => {
                self.capture = Some((pos, BlobWriter::default()));
                return self.finish_pending();
            }
            RawFrame::Piece { offset } => {
                let Some((_, content)) = &mut self.capture else {
                    return Err(frames::damage(&self.store.raw_dir(), pos));
                };
                content.skip_to(&mut self.packs, &self.index, offset)?;
                return content.write(&mut self.packs, &self.index, bytes);
            }
        };
        // Pieces that no record claims are of a capture that failed.
        let capture = self.capture.take();
        if let Some(content) = record.content_mut().filter(|content| content.size() != bytes.len() as u64) {
            let Some((_, mut pieces)) = capture else { return Err(frames::damage(&self.store.raw_dir(), pos)) };
            pieces.skip_to(&mut self.packs, &self.index, content.size())?;
            *content = pieces.finish(&mut self.packs, &self.index)?;
            return self.append(&record);
        }
        if !self.pending.as_mut().is_some_and(|pending| opcode::absorb(&mut pending.record, &record, self.quiet)) {
            self.finish_pending()?;
            if record.op().is_none() {
                return self.append(&record);
            }
        }
        let offset = if let Some(opcode::Operation::FileWrite { offset, .. }) = record.op() { *offset } else { 0 };
        let pending =
            self.pending.get_or_insert_with(|| Pending { start: pos, record, content: BlobWriter::at(offset) });
        pending.content.write(&mut self.packs, &self.index, bytes)
    }

    fn finish_pending(&mut self) -> Result<()> {
        let Some(Pending { mut record, content: written, .. }) = self.pending.take() else { return Ok(()) };
        if let Some(content) = record.content_mut() {
            *content = written.finish(&mut self.packs, &self.index)?;
        }
        self.append(&record)
    }

    /// Appends a record whose content is already stored.
    pub fn append(&mut self, record: &Record) -> Result<()> {
        if self.journal.end().offset >= SEGMENT {
            self.journal.roll(0)?;
        }
        self.seq = record.seq;
        self.journal.append([&postcard::to_stdvec(record)?, &[]]).map(drop)
    }

    /// The order is what makes a crash harmless: data, then the head, then what is derived.
    fn commit(&mut self) -> Result<()> {
        let waiting =
            self.pending.as_ref().map(|pending| pending.start).or(self.capture.as_ref().map(|capture| capture.0));
        let raw = waiting.unwrap_or(self.scan.pos());
        let head = Head { journal: self.journal.end(), packs: self.packs.log.end(), raw, seq: self.seq, ..self.head };
        if head == self.head {
            return Ok(());
        }
        self.packs.log.sync()?;
        self.journal.sync()?;
        self.store.set_head(&head)?;
        self.head = head;
        self.drop_settled_raw()?;
        self.index.catch_up(&self.store, &head)?;
        self.packs.fresh.clear();
        Ok(())
    }

    fn drop_settled_raw(&self) -> Result<()> {
        let (dir, settled) = (self.store.raw_dir(), self.head.raw);
        for segment in frames::segments(&dir)? {
            let path = frames::segment_path(&dir, segment);
            if segment < settled.segment {
                self.store.disk.remove(&path)?;
            } else if segment == settled.segment {
                // Where holes cannot be punched, the space comes back when the segment ends.
                let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let _ =
                    rustix::fs::fallocate(self.store.disk.open_or_create(&path)?, hole, 0, settled.offset & !0xffff);
            }
        }
        Ok(())
    }

    /// Stores content for a record that [`Self::rewrite`] makes up.
    pub fn store_content(
        &mut self,
        size: u64,
        read: impl FnOnce(&mut packs::DataSink<'_>) -> Result<()>,
    ) -> Result<Content> {
        let mut content = BlobWriter::default();
        read(&mut |offset, bytes| {
            content.skip_to(&mut self.packs, &self.index, offset)?;
            content.write(&mut self.packs, &self.index, bytes)
        })?;
        content.skip_to(&mut self.packs, &self.index, size)?;
        content.finish(&mut self.packs, &self.index)
    }

    /// Replaces the settled journal by what `write` appends, all at once. The next
    /// [`Self::open`] removes the old journal and the content that only it used.
    pub fn rewrite(mut self, write: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let mut head = Head { generation: self.head.generation + 1, sweep: true, ..self.head };
        self.journal = Appender::open(&self.store.disk, &head.journal_dir(&self.store.dir), Pos::default())?;
        write(&mut self)?;
        // Sweeping replaces whole segments, so none of them may be the one being appended to.
        self.packs.log.roll(0)?;
        self.packs.log.sync()?;
        self.journal.sync()?;
        self.store.disk.sync(&self.store.dir)?;
        (head.journal, head.packs) = (self.journal.end(), self.packs.log.end());
        self.store.set_head(&head)
    }
}

/// Removes the chunks that the journal does not use. It can be interrupted and run again.
fn sweep(store: &Store, head: &Head) -> Result<()> {
    let index = Index::of_chunks_only(store, head)?;
    let mut reader = PackReader::new(&store.dir)?;
    let mut live: HashSet<Hash> = HashSet::new();
    let mut journal = Scan::new(&head.journal_dir(&store.dir), Pos::default());
    while let Some((_, payload)) = journal.next(head.journal)? {
        if let Some(Content::Blob { hash, .. }) = decode_record(payload)?.op().and_then(|op| op.content()) {
            // A blob whose list is lost cannot be read, with or without its chunks.
            match reader.collect(&index, hash, &mut live) {
                Err(error) if error.errno.is_none() => tracing::warn!("{error}"),
                other => other?,
            }
        }
    }
    drop(index);
    Index::remove(store)?;

    let dir = store.dir.join(packs::DIR);
    let mut segments = frames::segments(&dir)?;
    segments.retain(|&segment| segment < head.packs.segment);
    segments.sort_unstable();
    let mut partly_live = Vec::new();
    // Those that need no copy go first, to make room on a full disk.
    for segment in segments {
        match live_frames(&dir, segment, &live)? {
            None => {}
            Some(kept) if kept.is_empty() => store.disk.remove(&frames::segment_path(&dir, segment))?,
            Some(kept) => partly_live.push((kept.len(), segment)),
        }
    }
    partly_live.sort_unstable();
    for (_, segment) in partly_live {
        if let Some(mut kept) = live_frames(&dir, segment, &live)? {
            kept.extend(frames::header([&[], &[]]));
            store.disk.replace(&frames::segment_path(&dir, segment), &kept).context(|| "cannot return the space")?;
        }
    }
    store.disk.sync(&dir)
}

/// The frames of a segment that stay, or `None` if all do.
fn live_frames(dir: &std::path::Path, segment: u32, live: &HashSet<Hash>) -> Result<Option<Vec<u8>>> {
    let (mut scan, end) = (Scan::new(dir, Pos::start_of(segment)), Pos::start_of(segment + 1));
    let (mut kept, mut dropped) = (Vec::new(), false);
    loop {
        match scan.try_next(end)? {
            Next::Frame(_, payload) if packs::split_frame(payload).is_some_and(|(hash, ..)| live.contains(hash)) => {
                kept.extend(frames::header([payload, &[]]).iter().chain(payload));
            }
            Next::Frame(..) => dropped = true,
            Next::Broken(_) => {
                dropped = true;
                scan.skip(end)?;
            }
            Next::End => return Ok((dropped || kept.is_empty()).then_some(kept)),
        }
    }
}
