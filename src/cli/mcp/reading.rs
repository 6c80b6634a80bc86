//! The tools that only read. The comments on their arguments are what a model is told of them.

use std::path::PathBuf;

use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::bounds::{RowPage, TextPage, excerpt};
use crate::cli::log::to_json;
use crate::operations::diff::{self, DiffRequest};
use crate::operations::enclosure::Enclosure;
use crate::operations::grep::{self, GrepRequest, Wanted};
use crate::operations::log::{self, Folding, LogItem, LogRequest, SaveFilter};
use crate::operations::show::{self, ShowRequest};
use crate::operations::status::{self, Status};
use crate::operations::{RunId, marks, run};
use crate::{Error, ErrorKind, Result};

/// The rest of a status is about the machine, and not about the directory.
const STATUS_FIELDS: [&str; 6] = ["dir", "mounted", "seq", "store_bytes", "max_bytes", "warnings"];

pub(super) fn status(enclosure: &Enclosure) -> Result<Value> {
    let status = status::status(&enclosure.invocation, None)?.status;
    if let Status::Unanswered(unanswered) = status {
        return Err(unanswered.cause);
    }
    let status = serde_json::to_value(status)?;
    let mut answer = Map::new();
    for field in STATUS_FIELDS {
        answer.insert(field.into(), status[field].clone());
    }
    let marks = marks::list(&enclosure.invocation)?.into_iter().rev();
    let marks = marks.map(|mark| serde_json::json!({"name": mark.name, "seq": mark.seq}));
    answer.insert("marks".into(), RowPage::start_of(marks).into());
    Ok(answer.into())
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RunsArguments {
    /// The most rows to give: 50 unless told, and 500 at most.
    limit: Option<usize>,
    /// The next_offset of an answer that was cut.
    #[serde(default)]
    offset: usize,
}

pub(super) fn runs(enclosure: &Enclosure, arguments: RunsArguments) -> Result<Value> {
    let mut page = RowPage::new(arguments.offset, arguments.limit);
    let outcome = run::list(&enclosure.invocation)?.iter().rev().try_for_each(|run| page.add(run.to_json()));
    page.finish("runs", outcome)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct LogArguments {
    /// A file, directory or glob, which may have been deleted. Without it, everything.
    path: Option<PathBuf>,
    /// Only saves after this moment.
    since: Option<Moment>,
    /// Only saves up to this moment.
    until: Option<Moment>,
    /// Only the saves of this run or turn.
    run: Option<u64>,
    /// Only files that are deleted now. Each has last_seq, the last moment that has it.
    #[serde(default)]
    deleted: bool,
    /// The most rows to give: 50 unless told, and 500 at most.
    limit: Option<usize>,
    /// The next_offset of an answer that was cut.
    #[serde(default)]
    offset: usize,
}

pub(super) fn log(enclosure: &Enclosure, arguments: LogArguments) -> Result<Value> {
    let request = LogRequest {
        paths: enclosure.admit_all(arguments.path.as_slice())?,
        since: arguments.since.map(Moment::into_rev),
        until: arguments.until.map(Moment::into_rev),
        run: arguments.run.map(RunId),
        selection: if arguments.deleted { SaveFilter::Deleted } else { SaveFilter::Everything },
        folding: Folding::Noise,
        ..LogRequest::default()
    };
    let mut page = RowPage::new(arguments.offset, arguments.limit);
    let outcome = log::saves(&enclosure.invocation, &request, |item| match item {
        LogItem::Save(logged) if logged.fold.is_none() => page.add(to_json(&logged)),
        _ => Ok(()),
    });
    page.finish("saves", outcome.map(drop))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SearchArguments {
    /// A regular expression in ripgrep's syntax, within one line. (?i) before it ignores case.
    pattern: String,
    /// Take the pattern as plain text.
    #[serde(default)]
    fixed: bool,
    /// A file, directory or glob, which may have been deleted. Without it, everything but .git.
    path: Option<PathBuf>,
    /// Only lines that were there at this moment or later.
    since: Option<Moment>,
    /// Only lines that were there at this moment or earlier.
    until: Option<Moment>,
    /// Only lines that their file does not have now.
    #[serde(default)]
    deleted: bool,
    /// The most rows to give: 50 unless told, and 500 at most.
    limit: Option<usize>,
    /// The next_offset of an answer that was cut.
    #[serde(default)]
    offset: usize,
}

pub(super) fn search(enclosure: &Enclosure, arguments: SearchArguments) -> Result<Value> {
    let request = GrepRequest {
        wanted: Wanted { pattern: arguments.pattern, is_fixed: arguments.fixed, ..Wanted::default() },
        paths: enclosure.admit_all(arguments.path.as_slice())?,
        since: arguments.since.map(Moment::into_rev),
        until: arguments.until.map(Moment::into_rev),
        only_gone: arguments.deleted,
        ..GrepRequest::default()
    };
    let mut page = RowPage::new(arguments.offset, arguments.limit);
    let outcome = grep::grep(&enclosure.invocation, &request, |mut found| {
        found.text = excerpt(&found.text, found.matches.first().map_or(0, |place| place.start));
        page.add(found.to_json())
    });
    page.finish("matches", outcome.map(drop))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ShowArguments {
    /// The file, by its name then or its name now.
    path: PathBuf,
    /// The moment. Without it, now.
    at: Option<Moment>,
    /// The next_offset of an answer that was cut.
    #[serde(default)]
    offset: usize,
}

pub(super) fn show(enclosure: &Enclosure, arguments: ShowArguments) -> Result<Value> {
    let at = arguments.at.map_or("now".into(), Moment::into_rev);
    let request = ShowRequest { path: enclosure.admit(&arguments.path)?, at };
    let mut page = TextPage::new(arguments.offset);
    let outcome = show::show(&enclosure.invocation, &request, |piece| page.add(piece));
    page.finish("content", outcome)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct DiffArguments {
    /// A file or directory. Without it, everything.
    path: Option<PathBuf>,
    /// What this run or turn changed, without what others did meanwhile. Not with from or to.
    run: Option<u64>,
    /// The earlier moment. Without it, just before the last save.
    from: Option<Moment>,
    /// The later moment. Without it, now.
    to: Option<Moment>,
    /// The next_offset of an answer that was cut.
    #[serde(default)]
    offset: usize,
}

pub(super) fn diff(enclosure: &Enclosure, arguments: DiffArguments) -> Result<Value> {
    if arguments.run.is_some() && (arguments.from.is_some() || arguments.to.is_some()) {
        return Err(Error::of(ErrorKind::Invalid, "give either run, or from and to"));
    }
    let request = DiffRequest {
        paths: enclosure.admit_all(arguments.path.as_slice())?,
        from: arguments.from.map(Moment::into_rev),
        to: arguments.to.map(Moment::into_rev),
        run: arguments.run.map(RunId),
        all: false,
    };
    let mut page = TextPage::new(arguments.offset);
    let outcome = diff::diff(&enclosure.invocation, &request, |patch| page.add(&patch.text));
    let hidden_in_git = outcome.as_ref().map_or(0, |reply| reply.hidden_in_git);
    let mut answer = page.finish("patch", outcome.map(drop))?;
    if hidden_in_git > 0 {
        answer["changes_inside_git_not_shown"] = hidden_in_git.into();
    }
    Ok(answer)
}

/// A seq, a mark's name, an age such as "10m", or a time such as "14:05".
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a moment is a seq, or a text such as \"10m\"")]
#[schemars(inline)]
pub(super) enum Moment {
    Seq(u64),
    Text(String),
}

impl Moment {
    pub(super) fn into_rev(self) -> String {
        match self {
            Self::Seq(seq) => seq.to_string(),
            Self::Text(text) => text,
        }
    }
}
