//! The mirror: a copy of what a daemon has told the kernel, in memory that outlives the daemon.
//!
//! It is a set of tables, written as a log in a memfd. Writing takes no system call, and a record
//! counts from the one store that moves the log's end, so a kill at any instant leaves whole
//! records. Only the binary that wrote a mirror ever reads it, so it is no stable format.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::{FallocateFlags, MemfdFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handover::KeptFd;
use super::sys::Mapping;
use crate::{Context, Error, Result};

/// The words come first in the file, and then the log. This is a whole number of pages everywhere.
const WORDS_SIZE: usize = 64 << 10;
/// A shorter log is not worth compacting.
const MIN_COMPACTED: usize = 256 << 10;
/// A record's table, key, descriptor and length.
const RECORD_HEADER: usize = 1 + 8 + 4 + 4;
/// In place of the length, in a record that removes its key.
const REMOVED: u32 = u32::MAX;
const NO_DESCRIPTOR: RawFd = -1;
/// The values of [`Word::Usability`], which starts at 0.
const USABLE: u64 = 1;
const SPOILED: u64 = 2;

/// How many threads can each have a word that says which request it is serving.
pub(crate) const WORKER_WORDS: usize = 32;

/// A number that is kept outside the tables, where it costs one store.
#[derive(Clone, Copy)]
pub enum Word {
    /// Where the log starts and ends.
    Span,
    /// Whether the mirror is enough to carry on from: not yet, yes, or no longer.
    Usability,
    Restarts,
    /// How many daemons in a row have failed soon after their start.
    Failures,
    /// Nonzero once the present daemon serves requests.
    Serving,
    /// The highest id of a request so far.
    LastRequest,
    /// The id of the request that a worker is serving, or 0.
    Worker(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MirrorTable {
    /// One value: what every kind of daemon needs to carry on.
    Daemon,
    /// One value: what its service needs.
    Service,
    /// Descriptors that are needed for the mount's whole life.
    Descriptors,
    /// By worker, the change that it began last.
    Attempts,
    /// By request, changes that an earlier daemon left unanswered.
    Unanswered,
    /// The commands under way that must not simply be served again.
    Commands,
    Nodes,
    /// Nodes that are reached only through a descriptor.
    Pinned,
    /// The nodes of a mount's second shell: `.everfs`, or the names above a Git mount's commits.
    OtherNodes,
    /// By leader, the runs that are going on.
    Runs,
    /// One value: the credentials that a command has handed over for the backup.
    BackupKeys,
}

#[derive(Clone)]
pub struct Mirror(Arc<MirrorFile>);

struct MirrorFile {
    file: File,
    words: &'static [AtomicU64],
    log: Mutex<Log>,
}

struct Log {
    /// `None` until first used.
    memory: Option<Mapping>,
    /// How long the log was after it was last compacted.
    compacted: usize,
    encoded: Vec<u8>,
}

struct LogRecord {
    table: u8,
    key: u64,
    descriptor: RawFd,
    /// Where the whole record is in the log.
    range: Range<usize>,
}

impl Mirror {
    pub fn new() -> Result<Self> {
        let file = File::from(rustix::fs::memfd_create("everfs-mirror", MemfdFlags::CLOEXEC)?);
        file.set_len((WORDS_SIZE + MIN_COMPACTED) as u64)?;
        Self::open(file)
    }

    /// The mirror that a daemon has left in `file`.
    pub fn open(file: File) -> Result<Self> {
        if file.metadata()?.len() <= WORDS_SIZE as u64 {
            return Err(Error::new("that descriptor is no mirror of a daemon"));
        }
        let words = Mapping::new(file.as_fd(), 0, WORDS_SIZE)?.into_words();
        let log = Mutex::new(Log { memory: None, compacted: 0, encoded: Vec::new() });
        Ok(Self(Arc::new(MirrorFile { file, words, log })))
    }

    pub fn descriptor(&self) -> KeptFd {
        KeptFd(self.0.file.as_raw_fd())
    }

    pub fn word(&self, word: Word) -> &AtomicU64 {
        let index = match word {
            Word::Span => 0,
            Word::Usability => 1,
            Word::Restarts => 2,
            Word::Failures => 3,
            Word::Serving => 4,
            Word::LastRequest => 5,
            // A cache line each.
            Word::Worker(worker) => 8 * (1 + worker % WORKER_WORDS),
        };
        &self.0.words[index]
    }

    pub fn get(&self, word: Word) -> u64 {
        self.word(word).load(Ordering::Acquire)
    }

    pub fn set(&self, word: Word, value: u64) {
        self.word(word).store(value, Ordering::Release);
    }

    /// All that a successor needs has been put.
    pub fn declare_usable(&self) {
        let _ = self.word(Word::Usability).compare_exchange(0, USABLE, Ordering::AcqRel, Ordering::Acquire);
    }

    pub fn is_usable(&self) -> bool {
        self.get(Word::Usability) == USABLE
    }

    pub fn put(&self, table: MirrorTable, key: u64, value: &impl Serialize) {
        self.write(table, key, NO_DESCRIPTOR, Some(value));
    }

    /// As [`Self::put`], and the next daemon inherits `fd`. Remove the key before closing that.
    pub fn put_with_descriptor(&self, table: MirrorTable, key: u64, fd: BorrowedFd<'_>, value: &impl Serialize) {
        self.write(table, key, fd.as_raw_fd(), Some(value));
    }

    /// Has the next daemon inherit `fd`, which must stay open for as long as this one serves.
    pub fn keep(&self, fd: impl AsFd) -> KeptFd {
        let raw = fd.as_fd().as_raw_fd();
        self.put_with_descriptor(MirrorTable::Descriptors, raw as u64, fd.as_fd(), &());
        KeptFd(raw)
    }

    pub fn remove(&self, table: MirrorTable, key: u64) {
        self.write(table, key, NO_DESCRIPTOR, None::<&()>);
    }

    /// Every key of a table, with its value.
    pub fn table<V: DeserializeOwned>(&self, table: MirrorTable) -> Result<Vec<(u64, V)>> {
        let mut log = self.0.log.lock();
        let span = self.span();
        let bytes = self.mapped(&mut log.memory, span.end)?;
        let mut entries = Vec::new();
        for record in live_records(bytes, span).into_iter().filter(|record| record.table == table as u8) {
            entries.push((record.key, postcard::from_bytes(&bytes[record.range][RECORD_HEADER..])?));
        }
        Ok(entries)
    }

    /// The value of a table that has only one.
    pub fn single<V: DeserializeOwned>(&self, table: MirrorTable) -> Result<V> {
        let (_, value) = self.table(table)?.pop().ok_or_else(|| Error::new("the daemon left too little to go on"))?;
        Ok(value)
    }

    /// The descriptors that the next daemon inherits, the mirror's own among them.
    pub fn descriptors(&self) -> Result<BTreeSet<RawFd>> {
        let mut log = self.0.log.lock();
        let span = self.span();
        let records = live_records(self.mapped(&mut log.memory, span.end)?, span);
        let kept = records.into_iter().map(|record| record.descriptor).filter(|&raw| raw != NO_DESCRIPTOR);
        Ok(kept.chain([self.descriptor().0]).collect())
    }

    fn span(&self) -> Range<usize> {
        let packed = self.get(Word::Span);
        (packed >> 32) as usize..packed as u32 as usize
    }

    fn set_span(&self, span: Range<usize>) {
        self.set(Word::Span, (span.start as u64) << 32 | span.end as u64);
    }

    /// A mirror that has missed a change would mislead, so it is given up. The mount goes on.
    fn write(&self, table: MirrorTable, key: u64, descriptor: RawFd, value: Option<&impl Serialize>) {
        let mut log = self.0.log.lock();
        let written = log.encode(table, key, descriptor, value).and_then(|()| self.append(&mut log));
        if let Err(error) = written
            && self.word(Word::Usability).swap(SPOILED, Ordering::AcqRel) != SPOILED
        {
            tracing::error!("this daemon will not be restarted if it dies: {error}");
        }
    }

    fn append(&self, log: &mut Log) -> Result<()> {
        if self.span().len() > MIN_COMPACTED.max(2 * log.compacted) {
            self.compact(log)?;
        }
        let span = self.span();
        let end = span.end + log.encoded.len();
        self.mapped(&mut log.memory, end)?[span.end..end].copy_from_slice(&log.encoded);
        self.set_span(span.start..end);
        Ok(())
    }

    /// Copies the records that still count to a place outside the log, and then switches to that.
    fn compact(&self, log: &mut Log) -> Result<()> {
        let old = self.span();
        let records = live_records(self.mapped(&mut log.memory, old.end)?, old.clone());
        let length: usize = records.iter().map(|record| record.range.len()).sum();
        let start = if length <= old.start { 0 } else { old.end };
        let bytes = self.mapped(&mut log.memory, start + length)?;
        let mut end = start;
        for record in records {
            bytes.copy_within(record.range.clone(), end);
            end += record.range.len();
        }
        self.set_span(start..end);
        log.compacted = length;
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(&self.0.file, hole, (WORDS_SIZE + old.start) as u64, old.len() as u64)?)
    }

    /// The log's memory, at least `needed` bytes of it.
    fn mapped<'a>(&self, memory: &'a mut Option<Mapping>, needed: usize) -> Result<&'a mut [u8]> {
        if let Some(mut mapping) = memory.take()
            && mapping.bytes().len() >= needed
        {
            return Ok(memory.insert(mapping).bytes());
        }
        if u32::try_from(needed).is_err() {
            return Err(Error::new("its mirror has outgrown 4 GiB"));
        }
        let file = &self.0.file;
        let mut length = file.metadata()?.len() as usize - WORDS_SIZE;
        if length < needed {
            length = needed.next_power_of_two();
            file.set_len((WORDS_SIZE + length) as u64).context(|| "its mirror cannot grow")?;
        }
        Ok(memory.insert(Mapping::new(file.as_fd(), WORDS_SIZE, length)?).bytes())
    }
}

impl Log {
    fn encode(
        &mut self,
        table: MirrorTable,
        key: u64,
        descriptor: RawFd,
        value: Option<&impl Serialize>,
    ) -> Result<()> {
        let mut encoded = std::mem::take(&mut self.encoded);
        encoded.clear();
        encoded.push(table as u8);
        encoded.extend(key.to_ne_bytes());
        encoded.extend(descriptor.to_ne_bytes());
        encoded.extend(REMOVED.to_ne_bytes());
        if let Some(value) = value {
            encoded = postcard::to_extend(value, encoded)?;
            let length = (encoded.len() - RECORD_HEADER) as u32;
            encoded[RECORD_HEADER - 4..RECORD_HEADER].copy_from_slice(&length.to_ne_bytes());
        }
        self.encoded = encoded;
        Ok(())
    }
}

/// The last record of each key that has not been removed.
fn live_records(bytes: &[u8], span: Range<usize>) -> Vec<LogRecord> {
    let mut live = FxHashMap::default();
    let mut start = span.start;
    while let Some((record, is_removal)) = parse_record(&bytes[..span.end], start) {
        start = record.range.end;
        if is_removal {
            live.remove(&(record.table, record.key));
        } else {
            live.insert((record.table, record.key), record);
        }
    }
    live.into_values().collect()
}

fn parse_record(bytes: &[u8], start: usize) -> Option<(LogRecord, bool)> {
    let (&table, rest) = bytes.get(start..)?.split_first()?;
    let (key, rest) = rest.split_first_chunk()?;
    let (descriptor, rest) = rest.split_first_chunk()?;
    let length = u32::from_ne_bytes(*rest.first_chunk()?);
    let is_removal = length == REMOVED;
    let end = start + RECORD_HEADER + if is_removal { 0 } else { length as usize };
    let record = LogRecord {
        table,
        key: u64::from_ne_bytes(*key),
        descriptor: RawFd::from_ne_bytes(*descriptor),
        range: start..end,
    };
    (end <= bytes.len()).then_some((record, is_removal))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_second_reader_finds_the_last_value_of_each_key_and_the_log_stays_small() {
        let mirror = Mirror::new().unwrap();
        let mut model = BTreeMap::new();
        for step in 0..300_000u64 {
            let key = step * 7919 % 5003;
            if step % 5 == 0 {
                mirror.remove(MirrorTable::Nodes, key);
                model.remove(&key);
            } else {
                let value = vec![step as u8; step as usize % 90];
                mirror.put(MirrorTable::Nodes, key, &value);
                mirror.put(MirrorTable::Runs, key % 3, &step);
                model.insert(key, value);
            }
        }
        let successor = Mirror::open(mirror.0.file.try_clone().unwrap()).unwrap();
        let found: BTreeMap<u64, Vec<u8>> = successor.table(MirrorTable::Nodes).unwrap().into_iter().collect();
        assert_eq!(found, model);
        assert_eq!(successor.table::<u64>(MirrorTable::Runs).unwrap().len(), 3);
        assert!(mirror.0.file.metadata().unwrap().blocks() * 512 < 1 << 20);
    }

    #[test]
    fn a_descriptor_is_inherited_only_while_its_key_exists() {
        let mirror = Mirror::new().unwrap();
        let file = File::open("/").unwrap();
        mirror.put_with_descriptor(MirrorTable::Pinned, 7, file.as_fd(), &());
        assert_eq!(mirror.descriptors().unwrap(), [file.as_raw_fd(), mirror.descriptor().0].into());
        mirror.remove(MirrorTable::Pinned, 7);
        assert_eq!(mirror.descriptors().unwrap(), [mirror.descriptor().0].into());
    }
}
