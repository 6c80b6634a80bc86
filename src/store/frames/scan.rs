//! Reading frames in order.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{FrameHeader, HEADER, Pos, damage, parse, segment_path};
use crate::{Context, Result};

const READ_AHEAD: u64 = 1 << 18;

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

/// [`Next`] without the payload, so that it borrows nothing.
enum Advance {
    PastFrame(Pos),
    End,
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
            Advance::PastFrame(pos) => Ok(Some((pos, self.payload(pos)))),
            Advance::End => Ok(None),
            Advance::Broken(pos) => Err(damage(&self.dir, pos)),
        }
    }

    /// As [`Self::next`], for a caller that can deal with a broken frame.
    pub fn try_next(&mut self, end: Pos) -> Result<Next<'_>> {
        Ok(match self.advance(end)? {
            Advance::PastFrame(pos) => Next::Frame(pos, self.payload(pos)),
            Advance::End => Next::End,
            Advance::Broken(pos) => Next::Broken(pos),
        })
    }

    /// After a broken frame, moves to where an intact one might start.
    pub fn skip(&mut self, end: Pos) -> Result<()> {
        let left = self.peek(HEADER as usize + 1, end)?.len();
        if left > HEADER as usize {
            self.pos.offset += 1;
        } else {
            self.next_segment();
        }
        Ok(())
    }

    /// Of the frame that was just passed, which starts at `frame`.
    fn payload(&self, frame: Pos) -> &[u8] {
        let start = (frame.offset + HEADER - self.buffered) as usize;
        let end = (self.pos.offset - self.buffered) as usize;
        &self.buffer[start..end]
    }

    fn next_segment(&mut self) {
        *self = Self::new(&self.dir, Pos::start_of(self.pos.segment.saturating_add(1)));
    }

    fn advance(&mut self, end: Pos) -> Result<Advance> {
        while self.pos < end {
            let pos = self.pos;
            let Some(header) = FrameHeader::parse(self.peek(HEADER as usize, end)?) else {
                return Ok(Advance::Broken(pos));
            };
            match parse(self.peek(HEADER as usize + header.length, end)?) {
                None => return Ok(Advance::Broken(pos)),
                Some([]) => self.next_segment(),
                Some(_) => {
                    self.pos.offset += HEADER + header.length as u64;
                    return Ok(Advance::PastFrame(pos));
                }
            }
        }
        Ok(Advance::End)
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
        let file = match &self.file {
            Some(file) => file,
            None => match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(&[]),
                opened => self.file.insert(opened.cannot("open", &path)?),
            },
        };
        // What lies past `end` may be half written, so it must not get into the buffer.
        let limit = if end.segment == self.pos.segment { end.offset.saturating_sub(self.buffered) } else { u64::MAX };
        let length = limit.min(wanted as u64 + READ_AHEAD) as usize;
        fill(&mut self.buffer, length, file, self.buffered).cannot("read", &path)?;
        Ok(&self.buffer)
    }
}

/// Extends `buffer`, which holds `file` from `offset` on, to `length` bytes or to the end of the file.
fn fill(buffer: &mut Vec<u8>, length: usize, file: &File, offset: u64) -> io::Result<()> {
    let mut filled = buffer.len();
    buffer.resize(length.max(filled), 0);
    let outcome = loop {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break Ok(()),
            Ok(count) => filled += count,
            Err(error) => break Err(error),
        }
    };
    buffer.truncate(filled);
    outcome
}
