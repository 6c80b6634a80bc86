//! An append-only sequence of checksummed frames, in numbered segment files.
//!
//! A frame is its payload's length, the payload's CRC-32, the CRC-32 of those eight bytes, and
//! the payload. An empty frame ends a segment.

use std::fs::File;
use std::io::{self, IoSlice};
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::{Context, Error, Result, text};

pub const HEADER: u64 = 12;
const MAX_PAYLOAD: usize = 32 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pos {
    pub segment: u32,
    pub offset: u64,
}

impl Pos {
    pub const END: Self = Self { segment: u32::MAX, offset: 0 };

    pub fn start_of(segment: u32) -> Self {
        Self { segment, offset: 0 }
    }
}

pub fn segment_path(dir: &Path, segment: u32) -> PathBuf {
    dir.join(format!("{segment:08}"))
}

pub fn segments(dir: &Path) -> Result<Vec<u32>> {
    let entries = std::fs::read_dir(dir).cannot("read", dir)?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

pub fn header(parts: [&[u8]; 2]) -> [u8; HEADER as usize] {
    let mut checksum = crc32fast::Hasher::new();
    parts.iter().for_each(|part| checksum.update(part));
    let mut header = [0; HEADER as usize];
    header[..4].copy_from_slice(&((parts[0].len() + parts[1].len()) as u32).to_le_bytes());
    header[4..8].copy_from_slice(&checksum.finalize().to_le_bytes());
    let own = crc32fast::hash(&header[..8]);
    header[8..].copy_from_slice(&own.to_le_bytes());
    header
}

/// The payload's length and checksum, if `bytes` start with an intact header.
fn parse_header(bytes: &[u8]) -> Option<(usize, u32)> {
    let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let (length, checksum) = (word(0)? as usize, word(4)?);
    (word(8)? == crc32fast::hash(&bytes[..8]) && length <= MAX_PAYLOAD).then_some((length, checksum))
}

/// The payload, if `bytes` start with an intact frame.
pub fn parse(bytes: &[u8]) -> Option<&[u8]> {
    let (length, checksum) = parse_header(bytes)?;
    bytes[HEADER as usize..].get(..length).filter(|payload| crc32fast::hash(payload) == checksum)
}

pub fn damage(dir: &Path, pos: Pos) -> Error {
    let file = text::path(&segment_path(dir, pos.segment));
    Error::damaged(format!("{file} is missing, cut short or fails its checksum at byte {}", pos.offset))
}

pub struct Appender {
    disk: Disk,
    dir: PathBuf,
    file: Arc<File>,
    end: Pos,
    /// The first segment that may hold frames that are not durable.
    unsynced: Option<u32>,
}

impl Appender {
    /// Opens the log for appending at `end`, and cuts off whatever lies beyond.
    pub fn open(disk: &Disk, dir: &Path, end: Pos) -> Result<Self> {
        std::fs::create_dir_all(dir).cannot("create", dir)?;
        for later in segments(dir)?.into_iter().filter(|&segment| segment > end.segment) {
            disk.remove(&segment_path(dir, later))?;
        }
        let path = segment_path(dir, end.segment);
        let this = Self::resume(disk, dir, end)?;
        this.file.set_len(end.offset).cannot("truncate", &path)?;
        Ok(this)
    }

    /// Opens a log that is known to end at `end`.
    pub fn resume(disk: &Disk, dir: &Path, end: Pos) -> Result<Self> {
        let file = Arc::new(disk.open_or_create(&segment_path(dir, end.segment))?);
        Ok(Self { disk: disk.clone(), dir: dir.into(), file, end, unsynced: None })
    }

    pub fn end(&self) -> Pos {
        self.end
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    pub fn append(&mut self, parts: [&[u8]; 2]) -> Result<Pos> {
        let (pos, header) = (self.end, header(parts));
        self.disk
            .write_at(&self.file, &mut [&header, parts[0], parts[1]].map(IoSlice::new), pos.offset)
            .context(|| format!("cannot write {}", text::path(&segment_path(&self.dir, pos.segment))))?;
        self.end.offset += HEADER + (parts[0].len() + parts[1].len()) as u64;
        self.unsynced.get_or_insert(pos.segment);
        Ok(pos)
    }

    /// Moves on to a new segment, in which `allocate` bytes are claimed.
    pub fn roll(&mut self, allocate: u64) -> Result<()> {
        let next = Pos::start_of(self.end.segment + 1);
        let path = segment_path(&self.dir, next.segment);
        let file = self.disk.open_or_create(&path)?;
        if allocate > 0 {
            self.disk.allocate(&file, 0, allocate).inspect_err(|_| drop(file.set_len(0))).cannot("extend", &path)?;
        }
        self.append([&[], &[]])?;
        // This only returns space that was claimed and not used.
        let _ = self.file.set_len(self.end.offset);
        (self.file, self.end) = (Arc::new(file), next);
        Ok(())
    }

    pub fn sync(&mut self) -> Result<()> {
        if let Some(first) = self.unsynced {
            (first..=self.end.segment).try_for_each(|segment| self.disk.sync(&segment_path(&self.dir, segment)))?;
            self.disk.sync(&self.dir)?;
            self.unsynced = None;
        }
        Ok(())
    }
}

/// Reads frames in order.
pub struct Scan {
    dir: PathBuf,
    pos: Pos,
    file: Option<File>,
    /// What the segment holds from `buffered` on.
    buffer: Vec<u8>,
    buffered: u64,
}

pub enum Next<'a> {
    Frame(Pos, &'a [u8]),
    End,
    /// No intact frame starts here.
    Broken(Pos),
}

impl Scan {
    pub fn new(dir: &Path, pos: Pos) -> Self {
        Self { dir: dir.into(), pos, file: None, buffer: Vec::new(), buffered: pos.offset }
    }

    pub fn pos(&self) -> Pos {
        self.pos
    }

    /// The next frame before `end`. Anything else there is damage.
    pub fn next(&mut self, end: Pos) -> Result<Option<(Pos, &[u8])>> {
        match self.advance(end)? {
            Ok(frame) => Ok(frame.map(|pos| (pos, self.payload(pos)))),
            Err(pos) => Err(damage(&self.dir, pos)),
        }
    }

    /// As [`Self::next`], for a caller that can deal with a broken frame.
    pub fn try_next(&mut self, end: Pos) -> Result<Next<'_>> {
        Ok(match self.advance(end)? {
            Ok(Some(pos)) => Next::Frame(pos, self.payload(pos)),
            Ok(None) => Next::End,
            Err(pos) => Next::Broken(pos),
        })
    }

    /// After a broken frame, moves to where an intact one might start.
    pub fn skip(&mut self, end: Pos) -> Result<()> {
        match self.peek(HEADER as usize + 1, end)?.len() > HEADER as usize {
            true => self.pos.offset += 1,
            false => self.next_segment(),
        }
        Ok(())
    }

    fn payload(&self, frame: Pos) -> &[u8] {
        &self.buffer[(frame.offset + HEADER - self.buffered) as usize..(self.pos.offset - self.buffered) as usize]
    }

    fn next_segment(&mut self) {
        *self = Self::new(&self.dir, Pos::start_of(self.pos.segment.saturating_add(1)));
    }

    fn advance(&mut self, end: Pos) -> Result<std::result::Result<Option<Pos>, Pos>> {
        while self.pos < end {
            let pos = self.pos;
            let Some((length, _)) = parse_header(self.peek(HEADER as usize, end)?) else { return Ok(Err(pos)) };
            match parse(self.peek(HEADER as usize + length, end)?) {
                None => return Ok(Err(pos)),
                Some([]) => self.next_segment(),
                Some(_) => {
                    self.pos.offset += HEADER + length as u64;
                    return Ok(Ok(Some(pos)));
                }
            }
        }
        Ok(Ok(None))
    }

    /// At least `wanted` bytes from the current position, or as many as there are.
    fn peek(&mut self, wanted: usize, end: Pos) -> Result<&[u8]> {
        let start = (self.pos.offset - self.buffered) as usize;
        if self.buffer.len() >= start + wanted {
            return Ok(&self.buffer[start..]);
        }
        self.buffer.drain(..start);
        self.buffered = self.pos.offset;
        let path = segment_path(&self.dir, self.pos.segment);
        let file = match self.file.take().map_or_else(|| File::open(&path), Ok) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(&[]),
            file => self.file.insert(file.cannot("open", &path)?),
        };
        // What lies past `end` may be half written, so it must not get into the buffer.
        let limit = if end.segment == self.pos.segment { end.offset.saturating_sub(self.buffered) } else { u64::MAX };
        let mut filled = self.buffer.len();
        self.buffer.resize(limit.min(wanted as u64 + (1 << 18)).max(filled as u64) as usize, 0);
        let read = loop {
            match file.read_at(&mut self.buffer[filled..], self.buffered + filled as u64) {
                Ok(0) => break Ok(()),
                Ok(count) => filled += count,
                Err(error) => break Err(error),
            }
        };
        self.buffer.truncate(filled);
        read.cannot("read", &path)?;
        Ok(&self.buffer)
    }
}

/// Reads single frames.
pub struct Reader {
    dir: PathBuf,
    files: LruCache<u32, File>,
}

impl Reader {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.into(), files: LruCache::new(const { NonZeroUsize::new(4).unwrap() }) }
    }

    pub fn read(&mut self, pos: Pos) -> Result<Vec<u8>> {
        let path = || segment_path(&self.dir, pos.segment);
        let read = self.files.try_get_or_insert(pos.segment, || File::open(path())).and_then(|file| {
            let mut header = [0; HEADER as usize];
            file.read_exact_at(&mut header, pos.offset)?;
            let Some((length, checksum)) = parse_header(&header) else { return Ok(None) };
            let mut payload = vec![0; length];
            file.read_exact_at(&mut payload, pos.offset + HEADER)?;
            Ok((crc32fast::hash(&payload) == checksum).then_some(payload))
        });
        match read {
            Ok(Some(payload)) => Ok(payload),
            Err(error) if !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof) => {
                Err(error).cannot("read", &path())
            }
            _ => Err(damage(&self.dir, pos)),
        }
    }
}
