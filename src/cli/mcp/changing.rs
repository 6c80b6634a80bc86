//! The tools that change something. The comments on their arguments are what a model is told of them.

use std::path::PathBuf;

use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::{Value, json};

use super::bounds::{RowPage, shortened};
use super::reading::Moment;
use crate::cli::reverted::to_json;
use crate::operations::enclosure::Enclosure;
use crate::operations::revert::{
    self, Changes, Effect, GitDirs, OnConflict, RedoRequest, RestoreRequest, Reverted, UndoOptions, UndoRequest,
};
use crate::operations::{RunId, marks};
use crate::{Error, ErrorKind, Result};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct MarkArguments {
    /// A new name that does not read as a seq, an age or a time.
    name: String,
}

pub(super) fn mark(enclosure: &Enclosure, arguments: MarkArguments) -> Result<Value> {
    let seq = marks::add(&enclosure.invocation, &arguments.name)?;
    Ok(json!({"name": shortened(&arguments.name), "seq": seq}))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RunArguments {
    /// The number of the run or turn, as the tool runs gives it.
    run: u64,
    /// Only the changes at or below these paths. Without any, all of them.
    #[serde(default)]
    paths: Vec<PathBuf>,
    /// Only list what would change.
    #[serde(default)]
    dry_run: bool,
}

impl RunArguments {
    fn options(&self, enclosure: &Enclosure) -> Result<UndoOptions<'static>> {
        let paths = enclosure.admit_all(&self.paths)?;
        Ok(UndoOptions { paths, chooser: None, on_conflict: OnConflict::Refuse, effect: effect(self.dry_run) })
    }
}

pub(super) fn undo(enclosure: &Enclosure, arguments: RunArguments) -> Result<Value> {
    let options = arguments.options(enclosure)?;
    let request = UndoRequest { changes: Changes::Run(Some(RunId(arguments.run))), options };
    report(revert::undo(&enclosure.invocation, &request), request.options.effect)
}

pub(super) fn redo(enclosure: &Enclosure, arguments: RunArguments) -> Result<Value> {
    let request = RedoRequest { run: Some(RunId(arguments.run)), options: arguments.options(enclosure)? };
    report(revert::redo(&enclosure.invocation, &request), request.options.effect)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RestoreArguments {
    /// Files or directories, which may have been deleted. "." is everything, Git's branches included.
    paths: Vec<PathBuf>,
    /// The moment to go back to. Without it, each path's previous version.
    at: Option<Moment>,
    /// Only list what would change.
    #[serde(default)]
    dry_run: bool,
}

pub(super) fn restore(enclosure: &Enclosure, arguments: RestoreArguments) -> Result<Value> {
    if arguments.paths.is_empty() || arguments.paths.iter().any(|path| path.as_os_str().is_empty()) {
        return Err(Error::of(ErrorKind::Invalid, "a path is missing").hint("give \".\" to restore everything"));
    }
    let request = RestoreRequest {
        paths: enclosure.admit_all(&arguments.paths)?,
        at: arguments.at.map(Moment::into_rev),
        git: GitDirs::Restore,
        on_conflict: OnConflict::Refuse,
        effect: effect(arguments.dry_run),
    };
    report(revert::restore(&enclosure.invocation, &request), request.effect)
}

fn effect(dry_run: bool) -> Effect {
    if dry_run { Effect::DryRun } else { Effect::Apply }
}

/// An answer with `error` counts as failed, and still says what was done.
fn report(outcome: Result<Reverted>, effect: Effect) -> Result<Value> {
    let reverted = outcome.map_err(|error| match &error.hint {
        Some(hint) if hint.contains("--force") => {
            error.hint("give only paths without a conflict, or ask the user, who can add --force on the command line")
        }
        _ => error,
    })?;
    let changes = RowPage::start_of(reverted.changes.iter().map(to_json));
    let cut = (changes.len() < reverted.changes.len())
        .then(|| format!("only the first {} changes are listed; a dry run with paths lists others", changes.len()));
    let remarks = cut.iter().chain(&reverted.warnings).chain(&reverted.notes).map(|line| line.as_str().into());
    let mut answer = json!({
        "dry_run": effect == Effect::DryRun,
        "change_count": reverted.changes.len(),
        "changes": changes,
        "notes": RowPage::start_of(remarks),
    });
    if effect == Effect::Apply && !reverted.changes.is_empty() {
        answer["seq_before"] = json!(reverted.before);
    }
    if let Err(left_out) = reverted.require_whole() {
        answer["error"] = shortened(&left_out.message).into();
    }
    Ok(answer)
}
