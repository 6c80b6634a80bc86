//! Finds the matching lines of one version of a file, of any size.

use grep_matcher::LineTerminator;
use grep_searcher::{Searcher, SearcherBuilder, sinks};

use super::pattern::Pattern;
use crate::history::reader::History;
use crate::store::extents::Extents;
use crate::text::decoding::{self, Decoding};
use crate::{Error, Result};

/// This much text is gathered before it is searched.
const PIECE: usize = 256 << 10;
/// A version with a longer line is given up, since a line has to fit into memory.
pub(crate) const LONGEST_LINE: usize = 32 << 20;

#[derive(Clone, Debug)]
pub(super) struct MatchedLine {
    /// From 1.
    pub number: u64,
    /// Without its ending.
    pub text: Vec<u8>,
}

/// The start of a line.
#[derive(Clone, Copy, Debug)]
pub(super) struct LineStart {
    pub offset: u64,
    pub number: u64,
}

impl LineStart {
    pub(super) const FIRST: Self = Self { offset: 0, number: 1 };
}

#[derive(Clone, Debug)]
pub(super) enum Scanned {
    Text {
        lines: Vec<MatchedLine>,
        /// If the file only grows, a search of the next version can begin here.
        resume: LineStart,
    },
    /// It has a NUL.
    Binary,
    /// It has a line of more than [`LONGEST_LINE`] bytes.
    Overlong,
}

pub(super) struct Scanner {
    pattern: Pattern,
    searcher: Searcher,
    /// What has been read and not searched. It starts with a line.
    text: Vec<u8>,
    /// Of the first line in `text`.
    number: u64,
    lines: Vec<MatchedLine>,
}

impl Scanner {
    pub(super) fn new(pattern: &Pattern) -> Self {
        let searcher = SearcherBuilder::new().line_terminator(LineTerminator::crlf()).bom_sniffing(false).build();
        Self { pattern: pattern.clone(), searcher, text: Vec::new(), number: 1, lines: Vec::new() }
    }

    /// Searches a file of `size` bytes from `start` on.
    pub(super) fn scan(
        &mut self,
        history: &History,
        extents: &Extents,
        size: u64,
        start: LineStart,
    ) -> Result<Scanned> {
        let mut decoding = self.begin(start);
        let mut offset = start.offset;
        let mut verdict = None;
        let streamed = history.stream(extents, start.offset..size, &mut |at, bytes| {
            // A hole reads as NULs.
            verdict = if at == offset { self.take(&mut decoding, bytes)? } else { Some(Scanned::Binary) };
            offset = at + bytes.len() as u64;
            // Ending the read with an error is how it stops early.
            if verdict.is_some() { Err(Error::new("")) } else { Ok(()) }
        });
        if let Some(verdict) = verdict {
            return Ok(verdict);
        }
        streamed?;
        if offset < size {
            return Ok(Scanned::Binary);
        }
        self.finish(decoding, size)
    }

    /// Searches a whole file that has been read already.
    pub(super) fn scan_bytes(&mut self, bytes: &[u8]) -> Result<Scanned> {
        let mut decoding = self.begin(LineStart::FIRST);
        match self.take(&mut decoding, bytes)? {
            Some(verdict) => Ok(verdict),
            None => self.finish(decoding, bytes.len() as u64),
        }
    }

    fn begin(&mut self, start: LineStart) -> Decoding {
        self.text.clear();
        self.lines.clear();
        self.number = start.number;
        if start.offset == 0 { Decoding::new() } else { Decoding::Unchanged }
    }

    /// Returns a verdict if there is no use in reading on.
    fn take(&mut self, decoding: &mut Decoding, bytes: &[u8]) -> Result<Option<Scanned>> {
        let known = self.text.len();
        decoding.push(bytes, &mut self.text);
        let fresh = &self.text[known..];
        if memchr::memchr(0, fresh).is_some() {
            return Ok(Some(Scanned::Binary));
        }
        if self.text.len() >= PIECE
            && let Some(newline) = memchr::memrchr(b'\n', fresh)
        {
            self.search(known + newline + 1)?;
        }
        Ok((self.text.len() > LONGEST_LINE).then_some(Scanned::Overlong))
    }

    fn finish(&mut self, mut decoding: Decoding, size: u64) -> Result<Scanned> {
        let known = self.text.len();
        decoding.decide(&mut self.text);
        if self.text[known..].contains(&0) {
            return Ok(Scanned::Binary);
        }
        let unended = self.text.len() - memchr::memrchr(b'\n', &self.text).map_or(0, |newline| newline + 1);
        self.search(self.text.len())?;
        let resume = match decoding {
            Decoding::Unchanged if self.number > 1 => LineStart { offset: size - unended as u64, number: self.number },
            _ => LineStart::FIRST,
        };
        Ok(Scanned::Text { lines: std::mem::take(&mut self.lines), resume })
    }

    /// Searches the first `length` bytes of the text, and drops them.
    fn search(&mut self, length: usize) -> Result<()> {
        let text = &self.text[..length];
        let sink = sinks::Bytes(|number, line| {
            let text = decoding::without_ending(line).to_vec();
            self.lines.push(MatchedLine { number: self.number + number - 1, text });
            Ok(true)
        });
        self.searcher.search_slice(&self.pattern.0, text, sink)?;
        self.number += memchr::memchr_iter(b'\n', text).count() as u64;
        self.text.drain(..length);
        Ok(())
    }
}
