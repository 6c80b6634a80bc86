//! Taking a file's content from the disk into history.

use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::emitter::{Emitter, FRAME};
use crate::Result;
use crate::beneath::{self, PIECE, Root, Stat};
use crate::history::History;
use crate::opcode::{Content, Operation, Process, RelPath};
use crate::shell::Kind;

/// Records a file's whole content as one opcode, so that no crash leaves half of it in history.
pub fn capture(
    emitter: &mut Emitter,
    process: &Process,
    stat: &Stat,
    file: &OwnedFd,
    make_op: impl FnOnce(Content) -> Operation,
) -> Result<()> {
    if stat.size <= PIECE as u64 {
        let content = beneath::read_at(file, 0, stat.size as usize)?;
        let size = content.len() as u64;
        emitter.raw.reserve(size)?;
        return emitter.emit_with_content(process, make_op(Content::Staged { size }), Some(stat), &content);
    }
    let raw = emitter.raw.clone();
    raw.capture(|| {
        let mut offset = 0;
        let mut size = stat.size;
        while let Some(data) = next_data(file, offset, size) {
            let wanted = (data.end - data.start).min(PIECE as u64) as usize;
            let piece = beneath::read_at(file, data.start, wanted)?;
            raw.append_piece(data.start, &piece)?;
            offset = data.start + piece.len() as u64;
            if piece.len() < wanted {
                // The file has shrunk meanwhile.
                size = offset;
            }
        }
        emitter.emit(process, make_op(Content::Staged { size }), Some(stat))
    })
}

/// How much journal space it would take to capture what is at `path`, and all below it.
pub fn space_to_capture(root: &Root, path: &RelPath, stat: &Stat) -> u64 {
    let mut total = 0u64;
    let mut stack = vec![(path.clone(), *stat)];
    while let Some((path, stat)) = stack.pop() {
        let without_holes = stat.size.min(stat.blocks.saturating_mul(512));
        total = total.saturating_add(FRAME + without_holes);
        if stat.kind == Kind::Dir {
            for (name, child) in root.list(&path).unwrap_or_default() {
                stack.push((path.join(&name), child));
            }
        }
    }
    total
}

/// Whether history already has the content of `file` for `path`.
pub fn is_captured(history: &History, path: &RelPath, stat: &Stat, file: &OwnedFd) -> Result<bool> {
    let Some(entry) = history.index.entry_at(path, history.seq)? else { return Ok(false) };
    if entry.state.size != stat.size {
        return Ok(false);
    }
    let next_data_start = |offset| Ok(next_data(file, offset, stat.size).map_or(stat.size, |data| data.start));
    let read = |offset, length| Ok(beneath::read_at(file, offset, length)?);
    history.version(&entry)?.matches(next_data_start, read)
}

/// The next stretch of `file` from `offset` on that is no hole. Where the disk cannot tell, all is data.
fn next_data(file: &OwnedFd, offset: u64, size: u64) -> Option<Range<u64>> {
    let start = match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Ok(start) => start,
        Err(Errno::NXIO) => size,
        Err(_) => offset,
    };
    let end = match rustix::fs::seek(file, SeekFrom::Hole(start)) {
        Ok(end) if end > start => end.min(size),
        _ => size,
    };
    (start < size).then_some(start..end)
}
