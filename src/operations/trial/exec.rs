//! Running a command in a throwaway copy of one moment.

use std::ffi::OsString;

use serde::Serialize;

use super::command::Streams;
use super::stand::Stand;
use crate::Result;
use crate::daemon::Inherited;
use crate::opcode::Seq;
use crate::operations::invocation::Invocation;
use crate::operations::launch;
use crate::operations::workspace::whole_moment;
use crate::workspace::Workspace;

pub(crate) struct ExecRequest {
    /// A REV.
    pub at: String,
    pub command: Vec<OsString>,
}

/// It serialises to the JSON of `everfs exec`.
#[derive(Serialize)]
pub(crate) struct Executed {
    pub seq: Seq,
    /// As a shell would give it.
    pub status: i32,
    /// Whether the copy appeared at the directory's own path.
    pub in_place: bool,
}

/// A restart or an upgrade of a copy's daemon repeats the command line that made the copy. This
/// then serves the copy, and ends the process.
pub(super) fn serve_if_daemon() -> Result<()> {
    if let Some(inherited) = Inherited::find(None, None)? {
        launch::resume::<Workspace>(inherited)?;
        std::process::exit(0);
    }
    Ok(())
}

/// No thread may exist before this call, and afterwards the signals that would end this process are blocked.
pub(crate) fn exec(invocation: &Invocation, request: &ExecRequest) -> Result<Executed> {
    serve_if_daemon()?;
    let stand = Stand::here(invocation)?;
    let seq = whole_moment(&stand.recorded, Some(&request.at))?;
    stand.recorded.history()?.check_moment_whole(seq)?;
    let ended = stand.try_at(seq, &request.command, Streams::Inherited)?;
    Ok(Executed { seq, status: ended.status, in_place: stand.is_in_place() })
}
