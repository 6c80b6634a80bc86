use std::path::PathBuf;

use crate::Result;
use crate::operations::Invocation;
use crate::operations::workspace::{self, CommitRequest};

/// Make a Git commit of a workspace, and print its id
#[derive(clap::Args)]
pub(super) struct Args {
    /// The commit message
    #[arg(short, long, value_name = "MSG", allow_hyphen_values = true)]
    message: String,
    /// Create this branch at the commit, or move it forward to it
    #[arg(long, value_name = "B")]
    branch: Option<String>,
    /// The repository to commit to, for a workspace on a past moment
    #[arg(long, value_name = "R")]
    repo: Option<PathBuf>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = CommitRequest { message: args.message, branch: args.branch, repo: args.repo };
    let Some(committed) = workspace::commit(invocation, &request)? else {
        note!("nothing to commit");
        return Ok(());
    };
    out!("{}", committed.id)?;
    committed.noted
}
