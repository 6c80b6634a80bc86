//! What changed between two moments, or in a workspace since its base.

mod compare;
mod filter;
mod moments;
mod patch;
mod run;
mod workspace;

use std::path::PathBuf;

pub(crate) use filter::DiffReply;
use filter::Filter;
pub(super) use moments::of_save;
pub(crate) use patch::{Amount, FilePatch};

use super::arguments::{Arguments, ScopeAndRevs, Stretch, looks_like_glob};
use super::invocation::Invocation;
use super::mounts::Mount;
use crate::daemon::Mode;
use crate::history::{History, Scope};
use crate::opcode::RunId;
use crate::{Error, ErrorKind, Result, text};

#[derive(Default)]
pub(crate) struct DiffRequest {
    /// Files, directories or globs. Without any, everything. A REV among them stands for `from`, and then `to`.
    pub paths: Vec<PathBuf>,
    /// A REV. Without it, the moment just before the last save.
    pub from: Option<String>,
    /// A REV. Without it, now.
    pub to: Option<String>,
    /// In place of two moments, what this run changed.
    pub run: Option<RunId>,
    /// Also what is inside a `.git`, and editors' scratch files.
    pub all: bool,
}

/// Visits a patch for each file that differs, in the order of their paths.
pub(crate) fn diff(
    invocation: &Invocation,
    request: &DiffRequest,
    mut visit: impl FnMut(FilePatch) -> Result<()>,
) -> Result<DiffReply> {
    let named = invocation.resolve_parent(&request.paths.first().cloned().unwrap_or_default())?;
    let is_workspace = |mount: &Mount| mount.client.mode().is_ok_and(|mode| mode == Mode::Workspace);
    let Some(mount) = Mount::holding(&named)?.filter(is_workspace) else {
        return of_history(invocation, request, &mut visit);
    };
    if request.from.is_some() || request.to.is_some() || request.run.is_some() {
        return Err(Error::of(ErrorKind::Invalid, "a workspace has no moments to compare")
            .hint("leave out --from and --to, to compare it with its base"));
    }
    if request.paths.is_empty() {
        workspace::diff(&mount, "".as_ref(), &mut visit)?;
    }
    for path in &request.paths {
        let named = invocation.resolve_parent(path)?;
        let Ok(top) = named.strip_prefix(&mount.mountpoint) else {
            return Err(Error::of(ErrorKind::Invalid, format!("{} is not in the workspace", text::path(path))));
        };
        let mut is_found = named.symlink_metadata().is_ok();
        workspace::diff(&mount, top, &mut |patch| {
            is_found = true;
            visit(patch)
        })?;
        if !is_found && looks_like_glob(path) {
            return Err(Error::of(ErrorKind::NotFound, format!("the workspace has no {}", text::path(path)))
                .hint("globs are matched only against history; leave out the quotes, for the shell to match it"));
        }
    }
    Ok(DiffReply::default())
}

fn of_history(
    invocation: &Invocation,
    request: &DiffRequest,
    visit: &mut dyn FnMut(FilePatch) -> Result<()>,
) -> Result<DiffReply> {
    let arguments = Arguments::read(invocation, &request.paths)?;
    let ScopeAndRevs { scope, revs } = arguments.scope_and_revs()?;
    let stretch = Stretch { start: request.from.clone(), end: request.to.clone() }.filled_from(revs)?;
    let mut filter = Filter { scope, shows_all: request.all, left_out: DiffReply::default() };
    let _ongoing = invocation.working("comparing");
    match request.run {
        Some(_) if stretch.start.is_some() => {
            return Err(Error::of(ErrorKind::Invalid, "give either a run or moments").hint("leave out one of the two"));
        }
        Some(run) => run::diff(&arguments.history, &mut filter, run, visit)?,
        None => moments::diff(&arguments.history, &mut filter, &stretch, visit)?,
    }
    Ok(filter.left_out)
}

/// What a run changed in `scope`, as `diff --run` shows it.
pub(super) fn of_run(
    history: &History,
    scope: Scope,
    run: RunId,
    visit: &mut dyn FnMut(FilePatch) -> Result<()>,
) -> Result<()> {
    run::diff(history, &mut Filter { scope, shows_all: false, left_out: DiffReply::default() }, run, visit)
}
