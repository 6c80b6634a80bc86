use std::path::PathBuf;

use super::reverted::RevertFlags;
use crate::Result;
use crate::operations::Invocation;
use crate::operations::revert::{self, GitDirs, RestoreRequest};

/// Make files, subtrees or everything as they were
#[derive(clap::Args)]
pub(super) struct Args {
    /// Files, directories or globs, which may have been deleted. A moment here means --at [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The moment to go back to [default: each PATH's previous version]
    #[arg(long, value_name = "REV", required_unless_present = "paths")]
    at: Option<String>,
    /// Leave Git directories as they are
    #[arg(long)]
    no_git: bool,
    #[command(flatten)]
    flags: RevertFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = RestoreRequest {
        paths: args.paths,
        at: args.at,
        git: if args.no_git { GitDirs::LeaveAlone } else { GitDirs::Restore },
        on_conflict: args.flags.on_conflict(),
        effect: args.flags.effect(),
    };
    args.flags.report(&revert::restore(invocation, &request)?)
}
