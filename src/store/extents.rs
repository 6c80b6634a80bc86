//! Where each byte of a file version comes from.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::frames::Pos;
use crate::opcode::Hash;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    /// The inline content of the settled record at this position.
    Record(Pos),
    Blob(Hash),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub source: Source,
    /// Where in the source it starts.
    pub skip: u64,
    pub length: u64,
}

/// By offset in the file, without overlaps. What they do not cover reads as zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extents(BTreeMap<u64, Extent>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExtentEdit {
    All(Extents),
    Put {
        offset: u64,
        extent: Extent,
    },
    Clear {
        start: u64,
        end: u64,
    },
    Several(Vec<ExtentEdit>),
    /// The content is unknown. The extents stay, or become these, for the next version that is kept to build on.
    Thinned(Option<Extents>),
}

impl Extents {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn apply(&mut self, edit: ExtentEdit) {
        match edit {
            ExtentEdit::All(extents) | ExtentEdit::Thinned(Some(extents)) => *self = extents,
            ExtentEdit::Thinned(None) => {}
            ExtentEdit::Several(edits) => {
                for edit in edits {
                    self.apply(edit);
                }
            }
            ExtentEdit::Clear { start, end } => self.clear(start, end),
            ExtentEdit::Put { extent: Extent { length: 0, .. }, .. } => {}
            ExtentEdit::Put { offset, extent } => {
                self.clear(offset, offset.saturating_add(extent.length));
                self.0.insert(offset, extent);
            }
        }
    }

    /// The extents that touch `start..end`, cut to it, each with its offset.
    pub fn within(&self, start: u64, end: u64) -> impl Iterator<Item = (u64, Extent)> {
        let first = self.0.range(..=start).next_back().map_or(start, |(&offset, _)| offset);
        self.0.range(first..end.max(first)).filter_map(move |(&offset, extent)| {
            let from = offset.max(start);
            let to = offset.saturating_add(extent.length).min(end);
            if from >= to {
                return None;
            }
            let cut = Extent { source: extent.source, skip: extent.skip + (from - offset), length: to - from };
            Some((from, cut))
        })
    }

    fn clear(&mut self, start: u64, end: u64) {
        if start < end {
            self.split(start);
            self.split(end);
            // An extent is only removed once the iterator has reached it.
            for _removed in self.0.extract_if(start..end, |_, _| true) {}
        }
    }

    /// Makes two extents of the one that spans `at`, if any does.
    fn split(&mut self, at: u64) {
        if let Some((&offset, extent)) = self.0.range_mut(..at).next_back()
            && at - offset < extent.length
        {
            let head = at - offset;
            let tail = Extent { skip: extent.skip + head, length: extent.length - head, ..*extent };
            extent.length = head;
            self.0.insert(at, tail);
        }
    }
}
