//! Searching every version of every file, deleted ones too.

use std::collections::HashSet;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use serde_json::{Map, Value};

use super::arguments::{Arguments, ScopeAndRevs, Stretch};
use super::invocation::{Invocation, Notice};
pub(crate) use crate::history::search::Wanted;
use crate::history::search::{Haystack, LONGEST_LINE, PathFindings, Pattern, Sighting};
use crate::history::{History, Moments, Scope, is_scratch};
use crate::opcode::{RelPath, Seq};
use crate::{Error, ErrorKind, Result, text, time};

#[derive(Clone, Debug, Default)]
pub(crate) struct GrepRequest {
    pub wanted: Wanted,
    /// Files, directories or globs. Without any, everything. A REV among them stands for `since`, and then `until`.
    pub paths: Vec<PathBuf>,
    /// REVs. Only the lines that were there at some moment between the two.
    pub since: Option<String>,
    pub until: Option<String>,
    /// Only the lines that their file does not have now.
    pub only_gone: bool,
    /// Also search inside `.git`.
    pub all: bool,
    /// Also list what editors' scratch files and temporary files have in common with other files.
    pub with_repeats: bool,
}

/// One distinct line of one file.
#[derive(Clone, Debug)]
pub(crate) struct FoundLine {
    /// Within the recorded directory.
    pub path: RelPath,
    /// How to name the file in a command that is run where the invocation stands.
    pub argument: PathBuf,
    /// Without its ending, and in UTF-8 if the file is UTF-16. Other bytes are the file's own.
    pub text: Vec<u8>,
    /// Where in the text the pattern matches.
    pub matches: Vec<Range<usize>>,
    /// Its number at `last_seq`.
    pub line: u64,
    pub first_seq: Seq,
    pub first_time: i64,
    /// The last moment that has it. Restoring the file to that brings it back.
    pub last_seq: Seq,
    /// When it went. `None` if the file has it now.
    pub gone_time: Option<i64>,
}

impl FoundLine {
    pub(crate) fn is_present(&self) -> bool {
        self.gone_time.is_none()
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut object = Map::new();
        text::put_bytes(&mut object, "path", self.path.as_bytes());
        text::put_bytes(&mut object, "text", &self.text);
        object.insert("line".into(), self.line.into());
        object.insert("first_seq".into(), self.first_seq.0.into());
        object.insert("last_seq".into(), self.last_seq.0.into());
        object.insert("present".into(), self.is_present().into());
        object.insert("first_time".into(), time::rfc3339(self.first_time).into());
        object.insert("gone_time".into(), self.gone_time.map(time::rfc3339).into());
        object.into()
    }
}

/// Visits the matching lines by path, and within a path those that went last first. Returns how many there were.
/// Binary files have none. If a version is damaged, it fails after visiting all else.
pub(crate) fn grep(
    invocation: &Invocation,
    request: &GrepRequest,
    mut visit: impl FnMut(FoundLine) -> Result<()>,
) -> Result<u64> {
    let pattern = Pattern::new(&request.wanted)?;
    let arguments = Arguments::read(invocation, &request.paths)?;
    let ScopeAndRevs { scope, revs } = arguments.scope_and_revs()?;
    let stretch = Stretch { start: request.since.clone(), end: request.until.clone() }.filled_from(revs)?;
    let window = stretch.bounds(&arguments.history)?;
    Search { invocation, arguments: &arguments, request, pattern, scope, window }.run(&mut visit)
}

pub(super) struct Search<'a> {
    pub invocation: &'a Invocation,
    pub arguments: &'a Arguments,
    pub request: &'a GrepRequest,
    pub pattern: Pattern,
    pub scope: Scope,
    pub window: RangeInclusive<Seq>,
}

impl Search<'_> {
    pub(super) fn run(&self, visit: &mut dyn FnMut(FoundLine) -> Result<()>) -> Result<u64> {
        let history = &self.arguments.history;
        let is_folding = !self.request.with_repeats;
        let mut haystack = Haystack::of(history, &self.scope)?;
        haystack.split_off(|path| !self.request.all && self.scope.unasked_git_dir(path).is_some());
        let meter = self.invocation.metered("searching", haystack.paths() as u64);
        let mut gaps = Gaps::default();

        // A backup repeats its file, but an autosave may be all that is left of some work.
        let scratch = haystack.split_off(|path| is_folding && is_scratch(path) && !self.scope.names(path));
        let mut in_scratch = Vec::new();
        history.search(&scratch, &self.pattern, &self.window, &mut |findings| {
            meter.advance();
            in_scratch.push(findings);
            Ok(())
        })?;
        let scratch_lines = in_scratch.iter().flat_map(|findings| &findings.sightings);
        let mut only_in_scratch: HashSet<Vec<u8>> = scratch_lines.map(|line| line.text.clone()).collect();

        let mut count = 0;
        history.search(&haystack, &self.pattern, &self.window, &mut |findings| {
            meter.advance();
            if is_folding && self.is_listed_elsewhere(&findings) {
                return Ok(());
            }
            for sighting in &findings.sightings {
                only_in_scratch.remove(&sighting.text);
            }
            count += self.report(findings, &mut gaps, visit)?;
            Ok(())
        })?;
        for mut findings in in_scratch {
            findings.sightings.retain(|sighting| only_in_scratch.contains(&sighting.text));
            count += self.report(findings, &mut gaps, visit)?;
        }
        drop(meter);
        gaps.tell(self.invocation)?;
        Ok(count)
    }

    /// Whether all that a temporary name had is found under the names that its files were given.
    fn is_listed_elsewhere(&self, findings: &PathFindings) -> bool {
        let is_searched = |path: &RelPath| self.scope.holds(path) && path.git_dir().is_none();
        !findings.drafted.is_empty() && !self.scope.names(&findings.path) && findings.drafted.iter().all(is_searched)
    }

    /// Returns how many lines it visited.
    fn report(
        &self,
        findings: PathFindings,
        gaps: &mut Gaps,
        visit: &mut dyn FnMut(FoundLine) -> Result<()>,
    ) -> Result<u64> {
        gaps.note(&findings);
        let history = &self.arguments.history;
        let mut count = 0;
        let mut last: Option<([Seq; 2], Stay)> = None;
        for sighting in findings.sightings {
            if self.request.only_gone && sighting.last_seq == history.seq {
                continue;
            }
            let seqs = [sighting.first_seq, sighting.last_seq];
            let stay = match last {
                Some((known, stay)) if known == seqs => stay,
                _ => Stay::of(history, &sighting)?,
            };
            last = Some((seqs, stay));
            count += 1;
            visit(FoundLine {
                path: findings.path.clone(),
                argument: self.arguments.as_argument(&findings.path),
                matches: self.pattern.places_in(&sighting.text),
                text: sighting.text,
                line: sighting.line,
                first_seq: sighting.first_seq,
                first_time: stay.first_time,
                last_seq: stay.last_seq,
                gone_time: stay.gone_time,
            })?;
        }
        Ok(count)
    }
}

/// When a line came and went.
#[derive(Clone, Copy)]
struct Stay {
    first_time: i64,
    last_seq: Seq,
    gone_time: Option<i64>,
}

impl Stay {
    fn of(history: &History, sighting: &Sighting) -> Result<Self> {
        let first_time = history.last_op(sighting.first_seq)?.map_or(0, |op| op.time);
        let last_seq = Moments::of(history).kept_at(sighting.last_seq)?.max(sighting.first_seq);
        if sighting.last_seq == history.seq {
            return Ok(Self { first_time, last_seq, gone_time: None });
        }
        let gone = history.index.first_op_after(sighting.last_seq)?;
        Ok(Self { first_time, last_seq, gone_time: Some(gone.map_or(first_time, |op| op.time)) })
    }
}

/// The paths that have versions which could not be searched.
#[derive(Default)]
struct Gaps {
    thinned: Vec<RelPath>,
    overlong: Vec<RelPath>,
    damaged: Vec<(RelPath, Error)>,
}

impl Gaps {
    fn note(&mut self, findings: &PathFindings) {
        if findings.is_thinned {
            self.thinned.push(findings.path.clone());
        }
        if findings.is_overlong {
            self.overlong.push(findings.path.clone());
        }
        if let Some(error) = &findings.damage {
            self.damaged.push((findings.path.clone(), error.clone()));
        }
    }

    fn tell(self, invocation: &Invocation) -> Result<()> {
        let overlong = format!("have a line of over {}", text::size(LONGEST_LINE as u64));
        for (paths, cause) in [(self.thinned, "have been thinned out"), (self.overlong, &overlong)] {
            let Some(first) = paths.first() else { continue };
            let count = text::count(paths.len(), "file");
            let warning = format!("versions that {cause} were not searched: of {count}, starting with {first}");
            invocation.notify(Notice::Warning(warning));
        }
        let count = text::count(self.damaged.len(), "file");
        let Some((first, error)) = self.damaged.into_iter().next() else { return Ok(()) };
        let message = format!("some versions were not searched: of {count}, starting with {first}: {error}");
        Err(Error { kind: ErrorKind::Damaged, message, ..error })
    }
}
