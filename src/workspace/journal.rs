//! The file that holds a workspace's tree: a snapshot, then one frame for each operation since.

use std::fs::File;
use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::tree::{TreeEdit, WorkspaceState};
use crate::disk::{self, Disk, Reserve};
use crate::{Context, Error, ErrorKind, Result, text};

const MAGIC: &[u8; 8] = b"everfsWS";
const VERSION: u32 = 1;
/// Where the header says how much of the file is known to be durable.
const DURABLE_AT: u64 = 12;
const HEADER: usize = 20;
/// A checksum, then a length.
const FRAME_HEADER: usize = 8;
/// Space held beyond the end, so that deleting still works on a full disk.
const RESERVE: u64 = 256 << 10;
/// A journal is rewritten once it has outgrown twice its snapshot by this much.
const SLACK: u64 = 4 << 20;

/// In bytes. Part of the upgrade state.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct JournalLengths {
    snapshot: u64,
    /// Up to the end of the last whole frame.
    end: u64,
}

/// What some edits do to the space that the workspace takes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SpaceEffect {
    MayTake,
    /// Only such edits may use up the reserve.
    Frees,
}

/// When a new journal is first synced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FirstSync {
    /// A power cut then leaves the old journal or the new.
    BeforeItReplaces,
    AtNextFlush,
}

/// What a journal holds.
pub(crate) struct ReplayedJournal {
    pub state: WorkspaceState,
    pub lengths: JournalLengths,
}

pub(crate) struct WorkspaceJournal {
    disk: Disk,
    path: PathBuf,
    file: Arc<File>,
    pub lengths: JournalLengths,
    reserve: Reserve,
}

fn frame(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut frame = postcard::to_extend(value, vec![0; FRAME_HEADER])?;
    let length = u32::try_from(frame.len() - FRAME_HEADER).map_err(|_| Errno::FBIG)?;
    frame[4..FRAME_HEADER].copy_from_slice(&length.to_le_bytes());
    let checksum = crc32fast::hash(&frame[4..]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    Ok(frame)
}

/// The payload of the frame at the start of `bytes`, if that is whole.
fn unframe(bytes: &[u8]) -> Option<&[u8]> {
    let (checksum, rest) = bytes.split_first_chunk()?;
    let length = u32::from_le_bytes(*rest.first_chunk()?) as usize;
    let length_and_payload = rest.get(..4 + length)?;
    if crc32fast::hash(length_and_payload) != u32::from_le_bytes(*checksum) {
        return None;
    }
    Some(&length_and_payload[4..])
}

fn damaged(path: &Path, at: usize) -> Error {
    let message = format!("the workspace is damaged: {} is unreadable from byte {at}", text::path(path));
    Error::of(ErrorKind::Damaged, message).hint("nothing was changed; the content of its files is in `data` beside it")
}

/// Checks the header, and returns how much of the file it says is durable.
fn read_header(path: &Path, bytes: &[u8]) -> Result<u64> {
    let rest = bytes.strip_prefix(MAGIC).ok_or_else(|| damaged(path, 0))?;
    let (version, rest) = rest.split_first_chunk().ok_or_else(|| damaged(path, 0))?;
    match u32::from_le_bytes(*version) {
        VERSION => {}
        0 => return Err(damaged(path, MAGIC.len())),
        newer => {
            let message = format!("the workspace has format {newer}, from a newer version of everfs");
            return Err(Error::new(message).hint("use that version; nothing was changed"));
        }
    }
    let durable = rest.first_chunk().ok_or_else(|| damaged(path, 0))?;
    Ok(u64::from_le_bytes(*durable))
}

/// Reads a journal without changing it. `None` if a crash came before it was first written.
pub(crate) fn read(path: &Path) -> Result<Option<ReplayedJournal>> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes.cannot("read", path)?,
    };
    if bytes.is_empty() {
        return Ok(None);
    }
    let durable = read_header(path, &bytes)?;
    let snapshot = unframe(&bytes[HEADER..]).ok_or_else(|| damaged(path, HEADER))?;
    let mut state: WorkspaceState = postcard::from_bytes(snapshot).map_err(|_| damaged(path, HEADER))?;
    let mut end = HEADER + FRAME_HEADER + snapshot.len();
    while let Some(payload) = unframe(&bytes[end..]) {
        let edits: Vec<TreeEdit> = postcard::from_bytes(payload).map_err(|_| damaged(path, end))?;
        for edit in edits {
            state.apply(edit);
        }
        end += FRAME_HEADER + payload.len();
    }
    if (end as u64) < durable {
        return Err(damaged(path, end));
    }
    let lengths = JournalLengths { snapshot: snapshot.len() as u64, end: end as u64 };
    Ok(Some(ReplayedJournal { state, lengths }))
}

impl WorkspaceJournal {
    fn new(disk: &Disk, path: &Path, file: File, lengths: JournalLengths) -> Self {
        let file = Arc::new(file);
        let reserve = Reserve::past_the_end(disk, file.clone(), RESERVE);
        Self { disk: disk.clone(), path: path.into(), file, lengths, reserve }
    }

    /// Replaces whatever is at `path`.
    pub(crate) fn create(disk: &Disk, path: &Path, state: &WorkspaceState, first_sync: FirstSync) -> Result<Self> {
        let durable = 0_u64;
        let bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &durable.to_le_bytes(), &frame(state)?].concat();
        let draft = disk::draft_of(path);
        let end = bytes.len() as u64;
        let write = || -> Result<Self> {
            let lengths = JournalLengths { snapshot: end, end };
            let journal = Self::new(disk, path, File::create(&draft)?, lengths);
            journal.reserve.hold_beyond(end..end)?;
            disk.write_at(&journal.file, &mut [IoSlice::new(&bytes)], 0)?;
            if first_sync == FirstSync::BeforeItReplaces {
                disk.sync_data(&journal.file)?;
            }
            disk.replace_by_draft(path)?;
            Ok(journal)
        };
        let written = write();
        if written.is_err() {
            let _ = std::fs::remove_file(&draft);
        }
        written.cannot("write", path)
    }

    /// Carries on from the end in `lengths`, and cuts off a torn frame after it.
    pub(crate) fn open(disk: &Disk, path: &Path, lengths: JournalLengths) -> Result<Self> {
        let file = File::options().write(true).open(path).cannot("open", path)?;
        if file.metadata()?.len() > lengths.end {
            file.set_len(lengths.end)?;
        }
        Ok(Self::new(disk, path, file, lengths))
    }

    pub(crate) fn append(&mut self, edits: &[TreeEdit], space: SpaceEffect) -> Result<()> {
        let frame = frame(&edits)?;
        let end = self.lengths.end + frame.len() as u64;
        if let Err(error) = self.reserve.hold_beyond(self.lengths.end..end) {
            if space == SpaceEffect::MayTake {
                return Err(error);
            }
            self.reserve.release();
        }
        // What a failed write leaves behind fails its checksum, and the next frame overwrites it.
        self.disk.write_at(&self.file, &mut [IoSlice::new(&frame)], self.lengths.end)?;
        self.lengths.end = end;
        Ok(())
    }

    pub(crate) fn is_bloated(&self) -> bool {
        self.lengths.end > 2 * self.lengths.snapshot + SLACK
    }

    pub(crate) fn compact(&mut self, state: &WorkspaceState) -> Result<()> {
        *self = Self::create(&self.disk, &self.path, state, FirstSync::BeforeItReplaces)?;
        Ok(())
    }

    /// Makes durable all that has been appended by now, when it is called later without the lock.
    pub(crate) fn syncer(&self) -> impl FnOnce() -> io::Result<()> + use<> {
        let disk = self.disk.clone();
        let file = self.file.clone();
        let end = self.lengths.end;
        move || {
            disk.sync_data(&file)?;
            // It reaches the disk later, so it never claims too much. Nor is anything lost without it.
            let _ = disk.write_at(&file, &mut [IoSlice::new(&end.to_le_bytes())], DURABLE_AT);
            Ok(())
        }
    }
}
