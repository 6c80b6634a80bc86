//! Reads what a store has committed, without a lock, so that a slow backup holds nothing up.
//!
//! Committed bytes never change within a generation. So all that was read is of one moment if the generation is
//! still the same afterwards.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::manifest::{Chain, Digest, LISTS, LONGEST_PART, Part, StoreFile};
use crate::opcode::{Event, Seq};
use crate::store::frames::{self, Next, Pos, Scan};
use crate::store::{Head, decode_record, packs};
use crate::{Context, Error, Result, text};

/// A little more than a segment of the packs, so that each is one object.
pub(super) const PART: u64 = 9 << 19;

pub(super) struct Source {
    pub(super) dir: PathBuf,
    pub(super) head: Head,
    /// The content of each of [`LISTS`], as far as it is about what `head` has.
    lists: Vec<Vec<u8>>,
}

impl Source {
    pub(super) fn open(store_dir: &Path) -> Result<Self> {
        // The head comes first: an entry of a list is written before the changes that it is about.
        let head = Head::load(store_dir)?;
        let mut lists = Vec::new();
        for name in LISTS {
            let path = store_dir.join(name);
            let mut content = match std::fs::read(&path) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
                read => read.cannot("read", &path)?,
            };
            content.truncate(length_up_to(&content, head.seq));
            lists.push(content);
        }
        Ok(Self { dir: store_dir.into(), head, lists })
    }

    /// Whether history has been rewritten since it was opened.
    pub(super) fn is_outdated(&self) -> bool {
        Head::load(&self.dir).is_ok_and(|head| head.generation != self.head.generation)
    }

    /// Whether the journal and the packs have only grown since `chain`.
    pub(super) fn continues(&self, chain: &Chain) -> bool {
        !chain.is_claim() && chain.newest().generation == self.head.generation
    }

    /// Whether `chain`, which was read before this was opened, reaches further than the store does.
    pub(super) fn is_behind(&self, chain: &Chain) -> bool {
        let held = chain.newest();
        let is_shorter = self.head.journal < held.journal || self.head.packs < held.packs;
        self.head.generation < held.generation || self.head.seq < held.seq || (self.continues(chain) && is_shorter)
    }

    /// Whether `chain` has history that the store lacks, as when an older copy of it has been put back.
    pub(super) fn has_parted_from(&self, chain: &Chain) -> bool {
        if self.is_behind(chain) {
            return true;
        }
        let journal: Vec<&Part> = chain.parts().filter(|part| matches!(part.file, StoreFile::Journal(_))).collect();
        if !self.continues(chain) || journal.last().is_none_or(|last| self.has(last)) {
            return false;
        }
        // Damage leaves broken frames, and another history sound ones.
        journal.into_iter().find(|part| !self.has(part)).is_some_and(|part| self.has_sound_records_at(part))
    }

    fn has_sound_records_at(&self, part: &Part) -> bool {
        let StoreFile::Journal(segment) = part.file else { return false };
        let mut scan = Scan::new(&self.head.journal_dir(&self.dir), Pos { segment, offset: part.offset });
        while scan.pos() < (Pos { segment, offset: part.end() }) {
            match scan.try_next(self.head.journal) {
                Ok(Next::Frame(..)) => {}
                Ok(Next::End) => break,
                Ok(Next::Broken(_)) | Err(_) => return false,
            }
        }
        true
    }

    /// It reads all of the packs.
    pub(super) fn has_broken_chunks(&self) -> Result<bool> {
        let dir = self.dir.join(packs::DIR);
        for segment in frames::segments(&dir)? {
            let mut scan = Scan::new(&dir, Pos::start_of(segment));
            let end = self.head.packs.min(Pos::start_of(segment.saturating_add(1)));
            loop {
                match scan.try_next(end)? {
                    Next::Frame(..) => {}
                    Next::End => break,
                    Next::Broken(_) => return Ok(true),
                }
            }
        }
        Ok(false)
    }

    /// Whether the lists start with what `chain` has of them.
    pub(super) fn lists_continue(&self, chain: &Chain) -> bool {
        chain.parts().filter(|part| matches!(part.file, StoreFile::List(_))).all(|part| self.has(part))
    }

    /// Whether a list has an entry that `chain` lacks.
    pub(super) fn lists_are_ahead(&self, chain: &Chain) -> bool {
        let held = |list| chain.lengths().get(&StoreFile::List(list)).copied().unwrap_or_default();
        self.lists.iter().enumerate().any(|(list, content)| content.len() as u64 != held(list))
            || !self.lists_continue(chain)
    }

    /// The time of the first record from `start` on that a user would miss. Mounting and checking make others.
    pub(super) fn first_news(&self, start: Pos) -> Result<Option<i64>> {
        let mut scan = Scan::new(&self.head.journal_dir(&self.dir), start);
        while let Some((_, payload)) = scan.next(self.head.journal)? {
            let record = decode_record(payload)?;
            if !matches!(record.event, Event::Boundary | Event::Seen(_) | Event::Flushed) {
                return Ok(Some(record.time));
            }
        }
        Ok(None)
    }

    /// The committed length of every file. Of those that `chain` has whole, its word is taken: if such a file is
    /// lost or cut short here, the backup must not follow.
    pub(super) fn lengths(&self, chain: &Chain) -> Result<BTreeMap<StoreFile, u64>> {
        let head = &self.head;
        if self.is_behind(chain) {
            return Err(Error::damaged("it has less history than its backup"));
        }
        let mut lengths = BTreeMap::new();
        let mut journal: Vec<u32> = (0..=head.journal.segment).collect();
        let packs: Vec<u32> = if self.continues(chain) {
            let held = chain.newest();
            lengths = chain.lengths().clone();
            journal.retain(|&segment| segment >= held.journal.segment);
            (held.packs.segment..=head.packs.segment).collect()
        } else {
            frames::segments(&self.dir.join(packs::DIR))?
                .into_iter()
                .filter(|&segment| segment <= head.packs.segment)
                .collect()
        };
        for file in journal.into_iter().map(StoreFile::Journal).chain(packs.into_iter().map(StoreFile::Pack)) {
            let length = match self.open_end(file) {
                Some(end) => end,
                None => self.path(file).metadata().map_err(|_| self.damage(file, 0))?.len(),
            };
            lengths.insert(file, length);
        }
        for (list, content) in self.lists.iter().enumerate() {
            lengths.insert(StoreFile::List(list), content.len() as u64);
        }
        Ok(lengths)
    }

    /// How much of a file is committed, if it may still grow.
    pub(super) fn open_end(&self, file: StoreFile) -> Option<u64> {
        match file {
            StoreFile::Journal(segment) => (segment == self.head.journal.segment).then_some(self.head.journal.offset),
            StoreFile::Pack(segment) => (segment == self.head.packs.segment).then_some(self.head.packs.offset),
            StoreFile::List(list) => Some(self.lists[list].len() as u64),
        }
    }

    /// Whether the store has these very bytes in that place.
    pub(super) fn has(&self, part: &Part) -> bool {
        let is_committed = self.open_end(part.file).is_none_or(|end| part.end() <= end);
        is_committed
            && self.read(part.file, part.offset, part.length).is_ok_and(|bytes| Digest::of(&bytes) == part.hash)
    }

    /// The next part of a file, which ends at `end` or earlier. It has only whole and sound frames, so that damage
    /// never takes the place of a good copy.
    pub(super) fn next_part(&self, file: StoreFile, offset: u64, end: u64) -> Result<Vec<u8>> {
        for limit in [PART, LONGEST_PART] {
            let mut bytes = self.read(file, offset, limit.min(end - offset))?;
            if !matches!(file, StoreFile::List(_)) {
                bytes.truncate(whole_frames(&bytes));
            }
            if !bytes.is_empty() {
                return Ok(bytes);
            }
        }
        Err(self.damage(file, offset))
    }

    fn read(&self, file: StoreFile, offset: u64, length: u64) -> Result<Vec<u8>> {
        if let StoreFile::List(list) = file {
            let bytes = self.lists[list].get(offset as usize..).and_then(|rest| rest.get(..length as usize));
            return bytes.map(<[u8]>::to_vec).ok_or_else(|| self.damage(file, offset));
        }
        let path = self.path(file);
        let mut bytes = vec![0; length as usize];
        match File::open(&path).and_then(|opened| opened.read_exact_at(&mut bytes, offset)) {
            Err(error) if matches!(error.kind(), std::io::ErrorKind::NotFound | std::io::ErrorKind::UnexpectedEof) => {
                Err(self.damage(file, offset))
            }
            read => read.map(|()| bytes).cannot("read", &path),
        }
    }

    fn path(&self, file: StoreFile) -> PathBuf {
        file.path(&self.dir, &self.head)
    }

    fn damage(&self, file: StoreFile, offset: u64) -> Error {
        let path = text::path(&self.path(file));
        Error::damaged(format!("{path} is missing, cut short or fails its checksum after byte {offset}"))
    }
}

/// How many of `bytes` are intact frames.
fn whole_frames(bytes: &[u8]) -> usize {
    let mut length = 0;
    while let Some(payload) = frames::parse(&bytes[length..]) {
        length += frames::HEADER as usize + payload.len();
    }
    length
}

/// How much of a list is about moments up to `seq`. After a recovery, later seqs are those of other changes.
fn length_up_to(list: &[u8], seq: Seq) -> usize {
    #[derive(Deserialize)]
    struct Entry {
        after: Option<Seq>,
        up_to: Option<Seq>,
    }
    let mut length = 0;
    let mut start = 0;
    for line in list.split(|&byte| byte == b'\n') {
        match serde_json::from_slice::<Entry>(line) {
            Ok(entry) if entry.after.max(entry.up_to) > Some(seq) => break,
            Ok(_) => length = start + line.len(),
            // It is torn, or is being written.
            Err(_) => {}
        }
        start += line.len() + 1;
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_ends_before_what_the_journal_does_not_have_yet() {
        let begun = "\n{\"after\":5,\"up_to\":null}";
        let ended = "\n{\"after\":5,\"up_to\":9}";
        let list = format!("{begun}{ended}\n{{\"after\":9,\"up");
        assert_eq!(length_up_to(list.as_bytes(), Seq(4)), 0);
        assert_eq!(length_up_to(list.as_bytes(), Seq(8)), begun.len());
        assert_eq!(length_up_to(list.as_bytes(), Seq(9)), begun.len() + ended.len());
    }
}
