//! What changed between two moments, or in a workspace since its base.

mod compare;
mod moments;
mod patch;
mod run;
mod workspace;

use std::path::PathBuf;

pub(super) use moments::between_versions;
pub(crate) use patch::{Amount, FilePatch};

use super::invocation::Invocation;
use super::mounts::Mount;
use super::recorded::Recorded;
use crate::daemon::Mode;
use crate::opcode::RunId;
use crate::{Error, ErrorKind, Result};

pub(crate) struct DiffRequest {
    /// A file or directory. Without it, everything.
    pub path: Option<PathBuf>,
    /// A REV. Without it, the moment just before the last save.
    pub from: Option<String>,
    /// A REV. Without it, now.
    pub to: Option<String>,
    /// In place of two moments, what this run changed.
    pub run: Option<RunId>,
}

#[derive(Debug, Default)]
pub(crate) struct DiffReply {
    /// How many changed files were left out because they are inside a `.git`.
    pub hidden_in_git: u64,
}

/// Visits a patch for each file that differs, in the order of their paths.
pub(crate) fn diff(
    invocation: &Invocation,
    request: &DiffRequest,
    mut visit: impl FnMut(FilePatch) -> Result<()>,
) -> Result<DiffReply> {
    let named = invocation.resolve_parent(&request.path.clone().unwrap_or_default())?;
    let is_workspace = |mount: &Mount| mount.client.mode().is_ok_and(|mode| mode == Mode::Workspace);
    let Some(mount) = Mount::holding(&named)?.filter(is_workspace) else {
        let (recorded, top) = Recorded::with_path(invocation, request.path.as_deref())?;
        if let Some(run) = request.run {
            return Ok(DiffReply { hidden_in_git: run::diff(&recorded.history()?, &top, run, &mut visit)? });
        }
        let revs = moments::Revs { from: request.from.as_deref(), to: request.to.as_deref() };
        let hidden_in_git = moments::diff(&recorded.history()?, &top, &revs, &mut visit)?;
        return Ok(DiffReply { hidden_in_git });
    };
    if request.from.is_some() || request.to.is_some() || request.run.is_some() {
        return Err(Error::of(ErrorKind::Invalid, "a workspace has no moments to compare")
            .hint("leave out --from and --to, to compare it with its base"));
    }
    let top = match named.strip_prefix(&mount.mountpoint) {
        Ok(inside) if request.path.is_some() => inside,
        _ => "".as_ref(),
    };
    workspace::diff(&mount, top, &mut visit)?;
    Ok(DiffReply::default())
}
