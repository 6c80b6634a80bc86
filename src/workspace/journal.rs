//! The file that holds a workspace's tree: a snapshot, then one frame for each operation since.

use std::fs::File;
use std::io::IoSlice;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::tree::{Change, State};
use crate::disk::{self, Disk, Reserve};
use crate::{Context, Error, Result, text};

const MAGIC: &[u8; 8] = b"everfsWS";
const VERSION: u32 = 1;
/// Where the header says how much of the file is known to be durable.
const DURABLE_AT: u64 = 12;
const HEADER: usize = 20;
/// Space held beyond the end, so that deleting still works on a full disk.
const RESERVE: u64 = 256 << 10;
/// A journal is rewritten once it has outgrown twice its snapshot by this much.
const SLACK: u64 = 4 << 20;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position {
    snapshot: u64,
    end: u64,
}

pub struct Journal {
    disk: Disk,
    path: PathBuf,
    file: Arc<File>,
    pub position: Position,
    reserve: Reserve,
}

fn frame(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut frame = postcard::to_extend(value, vec![0; 8])?;
    let length = u32::try_from(frame.len() - 8).map_err(|_| Errno::FBIG)?.to_le_bytes();
    frame[4..8].copy_from_slice(&length);
    let checksum = crc32fast::hash(&frame[4..]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    Ok(frame)
}

/// The payload of the frame at the start of `bytes`, if that is whole.
fn unframe(bytes: &[u8]) -> Option<&[u8]> {
    let (checksum, rest) = bytes.split_first_chunk()?;
    let checked = rest.get(..4 + u32::from_le_bytes(*rest.first_chunk()?) as usize)?;
    (crc32fast::hash(checked) == u32::from_le_bytes(*checksum)).then(|| &checked[4..])
}

/// Reads a journal without changing it. `None` if a crash came before it was first written.
pub fn read(path: &Path) -> Result<Option<(State, Position)>> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        bytes => bytes.cannot("read", path)?,
    };
    if bytes.is_empty() {
        return Ok(None);
    }
    let damaged = |at: usize| {
        Error::new(format!("the workspace is damaged: {} is unreadable from byte {at}", text::path(path)))
            .hint("nothing was changed; the content of its files is in `data` beside it")
    };
    let (version, rest) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(|| damaged(0))?;
    match u32::from_le_bytes(*version) {
        VERSION => {}
        0 => return Err(damaged(MAGIC.len())),
        newer => {
            return Err(Error::new(format!("the workspace has format {newer}, from a newer version of everfs"))
                .hint("use that version; nothing was changed"));
        }
    }
    let (durable, rest) = rest.split_first_chunk().ok_or_else(|| damaged(0))?;
    let snapshot = unframe(rest).ok_or_else(|| damaged(HEADER))?;
    let mut state: State = postcard::from_bytes(snapshot).map_err(|_| damaged(HEADER))?;
    let mut end = HEADER + 8 + snapshot.len();
    while let Some(payload) = unframe(&bytes[end..]) {
        let changes: Vec<Change> = postcard::from_bytes(payload).map_err(|_| damaged(end))?;
        changes.into_iter().for_each(|change| state.apply(change));
        end += 8 + payload.len();
    }
    if (end as u64) < u64::from_le_bytes(*durable) {
        return Err(damaged(end));
    }
    Ok(Some((state, Position { snapshot: snapshot.len() as u64, end: end as u64 })))
}

impl Journal {
    fn new(disk: &Disk, path: &Path, file: File, position: Position) -> Self {
        let file = Arc::new(file);
        let reserve = Reserve::past_the_end(disk, file.clone(), RESERVE);
        Self { disk: disk.clone(), path: path.into(), file, position, reserve }
    }

    /// Replaces whatever is at `path`. With `durable`, a power cut leaves the old or the new.
    pub fn create(disk: &Disk, path: &Path, state: &State, durable: bool) -> Result<Self> {
        let bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &[0; 8], &frame(state)?].concat();
        let draft = disk::draft_of(path);
        let end = bytes.len() as u64;
        let write = || -> Result<Self> {
            let position = Position { snapshot: end, end };
            let journal = Self::new(disk, path, File::create(&draft)?, position);
            journal.reserve.hold_beyond(end..end)?;
            disk.write_at(&journal.file, &mut [IoSlice::new(&bytes)], 0)?;
            if durable {
                disk.sync_data(&journal.file)?;
            }
            disk.replace_by_draft(path)?;
            Ok(journal)
        };
        write().inspect_err(|_| drop(std::fs::remove_file(&draft))).cannot("write", path)
    }

    /// Carries on from `position`, and cuts off a torn frame after it.
    pub fn open(disk: &Disk, path: &Path, position: Position) -> Result<Self> {
        let file = File::options().write(true).open(path).cannot("open", path)?;
        if file.metadata()?.len() > position.end {
            file.set_len(position.end)?;
        }
        Ok(Self::new(disk, path, file, position))
    }

    /// Only changes that free space may use up the reserve.
    pub fn append(&mut self, changes: &[Change], frees_space: bool) -> Result<()> {
        let frame = frame(&changes)?;
        let end = self.position.end + frame.len() as u64;
        if let Err(error) = self.reserve.hold_beyond(self.position.end..end) {
            if !frees_space {
                return Err(error);
            }
            self.reserve.release();
        }
        // What a failed write leaves behind fails its checksum, and the next frame overwrites it.
        self.disk.write_at(&self.file, &mut [IoSlice::new(&frame)], self.position.end)?;
        self.position.end = end;
        Ok(())
    }

    pub fn is_bloated(&self) -> bool {
        self.position.end > 2 * self.position.snapshot + SLACK
    }

    pub fn compact(&mut self, state: &State) -> Result<()> {
        *self = Self::create(&self.disk, &self.path, state, true)?;
        Ok(())
    }

    /// Makes durable all that has been appended by now, when it is called later without the lock.
    pub fn syncer(&self) -> impl FnOnce() -> std::io::Result<()> + use<> {
        let disk = self.disk.clone();
        let file = self.file.clone();
        let end = self.position.end;
        move || {
            disk.sync_data(&file)?;
            // It reaches the disk later, so it never claims too much. Nor is anything lost without it.
            let _ = disk.write_at(&file, &mut [IoSlice::new(&end.to_le_bytes())], DURABLE_AT);
            Ok(())
        }
    }
}
