//! Which save wrote each line of a file.

use super::invocation::{Invocation, Notice};
use super::recorded::Recorded;
use super::show::{self, ShowRequest};
use crate::Result;
pub(crate) use crate::history::BlamedLine;
use crate::history::Moments;

/// The lines of the file, in order.
pub(crate) fn blame(invocation: &Invocation, request: &ShowRequest) -> Result<Vec<BlamedLine>> {
    let (recorded, path) = Recorded::with_path(invocation, Some(&request.path))?;
    let history = recorded.history()?;
    let version = show::find(&history, &path, Moments::of(&history).moment(&request.at)?)?;
    let ongoing = invocation.working("comparing versions");
    let blame = history.blame(&path, version)?;
    drop(ongoing);
    if blame.has_gaps {
        let warning = format!("versions of {path} may have been pruned, so a line may be older than its save says");
        invocation.notify(Notice::Warning(warning));
    }
    Ok(blame.lines)
}
