//! Searches every version that one path has had.

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::memo::Memo;
use super::scanner::{LineStart, Scanned, Scanner};
use super::sightings::{Sighting, Sightings};
use crate::history::lifetimes::{PathLifetime, Tenure};
use crate::history::reader::History;
use crate::opcode::{RelPath, Seq};
use crate::store::extents::{ExtentEdit, Extents};
use crate::store::index::ContentEdit;
use crate::{Error, ErrorKind, Result};

/// What was found at one path, and what could not be searched there.
#[derive(Default)]
pub(crate) struct PathFindings {
    pub path: RelPath,
    pub sightings: Vec<Sighting>,
    /// If something was found and the path only ever named temporary files, the paths that they were then given.
    pub drafted: Vec<RelPath>,
    /// Some versions have been thinned out.
    pub is_thinned: bool,
    /// A version has a line that is too long.
    pub is_overlong: bool,
    /// Why a version cannot be read.
    pub damage: Option<Error>,
}

/// How a version differs from the one that was searched before it.
#[derive(Clone, Copy)]
enum Growth {
    /// It is that one, of this size, with more at its end.
    Appended {
        size: u64,
        resume: LineStart,
    },
    /// Likewise, and that one was binary.
    AppendedToBinary {
        size: u64,
    },
    Rewritten,
}

impl Growth {
    fn after(self, edit: &ExtentEdit) -> Self {
        match (self, edit) {
            (Self::Appended { size, .. } | Self::AppendedToBinary { size }, ExtentEdit::Put { offset, .. })
                if *offset >= size =>
            {
                self
            }
            _ => Self::Rewritten,
        }
    }
}

/// One thread's share of a search.
pub(super) struct PathSearcher<'a> {
    pub history: &'a History,
    pub scanner: Scanner,
    pub memo: &'a Memo,
    pub window: RangeInclusive<Seq>,
}

impl PathSearcher<'_> {
    pub(super) fn search(&mut self, lifetime: &PathLifetime) -> Result<PathFindings> {
        let mut findings = PathFindings { path: lifetime.path.clone(), ..PathFindings::default() };
        let mut sightings = Sightings::new(self.window.clone());
        for tenure in &lifetime.tenures {
            self.search_tenure(tenure, &mut sightings, &mut findings)?;
        }
        // Other paths seldom share them, and memory that has just been used is the quickest to use again.
        self.history.packs.borrow_mut().drop_cached();
        findings.sightings = sightings.finish();
        if !findings.sightings.is_empty() {
            findings.drafted = self.drafted(lifetime)?;
        }
        Ok(findings)
    }

    fn drafted(&self, lifetime: &PathLifetime) -> Result<Vec<RelPath>> {
        let mut paths = Vec::new();
        for tenure in lifetime.tenures.iter().rev() {
            if tenure.moments.end > self.history.seq {
                return Ok(Vec::new());
            }
            match self.history.path_after_draft(tenure.node, tenure.moments.end)? {
                Some(path) => paths.push(path),
                None => return Ok(Vec::new()),
            }
        }
        Ok(paths)
    }

    fn search_tenure(&mut self, tenure: &Tenure, sightings: &mut Sightings, findings: &mut PathFindings) -> Result<()> {
        let edits = self.history.index.content_edits(tenure.node, tenure.moments.end.previous())?;
        let mut save_ends = None;
        let mut extents = Extents::default();
        let mut growth = Growth::Rewritten;
        let mut edits = edits.into_iter().peekable();
        while let Some(ContentEdit { state, edit }) = edits.next() {
            let is_thinned = matches!(edit, ExtentEdit::Thinned(_));
            growth = growth.after(&edit);
            extents.apply(edit);
            let unedited = state.seq..edits.peek().map_or(tenure.moments.end, |next| next.state.seq);
            if unedited.end <= tenure.moments.start {
                continue;
            }
            // Most versions are replaced whole and have no match. When they were saved is then of no interest.
            let is_built_on = edits.peek().is_some_and(|next| !matches!(next.edit, ExtentEdit::All(_)));
            if save_ends.is_none() && (is_built_on || is_thinned) {
                save_ends = Some(self.save_ends(tenure)?);
            }
            if save_ends.as_ref().is_some_and(|ends| as_saved(ends, &unedited, tenure).is_none()) {
                continue;
            }
            if is_thinned {
                findings.is_thinned = true;
                continue;
            }
            let start = if let Growth::Appended { resume, .. } = growth { resume } else { LineStart::FIRST };
            let scanned = match self.scan(&extents, state.size, growth) {
                Err(error) if error.kind == ErrorKind::Damaged => {
                    findings.damage = Some(error);
                    growth = Growth::Rewritten;
                    continue;
                }
                scanned => scanned?,
            };
            findings.is_overlong |= matches!(*scanned, Scanned::Overlong);
            let Scanned::Text { lines, resume } = &*scanned else {
                let is_binary = matches!(*scanned, Scanned::Binary) && state.size > 2;
                growth = if is_binary { Growth::AppendedToBinary { size: state.size } } else { Growth::Rewritten };
                continue;
            };
            growth = if resume.offset > 0 {
                Growth::Appended { size: state.size, resume: *resume }
            } else {
                Growth::Rewritten
            };
            if save_ends.is_none() && !lines.is_empty() {
                save_ends = Some(self.save_ends(tenure)?);
            }
            if let Some(moments) = save_ends.as_ref().and_then(|ends| as_saved(ends, &unedited, tenure)) {
                sightings.add(moments, start, lines);
            }
        }
        Ok(())
    }

    /// Of a log that only grows, each line is read once.
    fn scan(&mut self, extents: &Extents, size: u64, growth: Growth) -> Result<Arc<Scanned>> {
        match growth {
            Growth::Appended { resume, .. } => Ok(Arc::new(self.scanner.scan(self.history, extents, size, resume)?)),
            Growth::AppendedToBinary { .. } => Ok(Arc::new(Scanned::Binary)),
            Growth::Rewritten => self.memo.scan(self.history, &mut self.scanner, extents, size),
        }
    }

    /// A save that is still going on ends, for this search, with history.
    fn save_ends(&self, tenure: &Tenure) -> Result<BTreeSet<Seq>> {
        let mut ends = self.history.index.save_ends_of(tenure.node)?;
        ends.insert(self.history.seq);
        Ok(ends)
    }
}

/// Those of the moments in `unedited` at which a save had completed the content, and the node had the path.
fn as_saved(save_ends: &BTreeSet<Seq>, unedited: &Range<Seq>, tenure: &Tenure) -> Option<Range<Seq>> {
    let saved = *save_ends.range(unedited.start..).next()?;
    let moments = saved.max(tenure.moments.start)..unedited.end;
    (!moments.is_empty()).then_some(moments)
}
