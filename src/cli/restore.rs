use std::path::PathBuf;

use super::reverted::RevertFlags;
use crate::Result;
use crate::operations::Invocation;
use crate::operations::revert::{self, RestoreRequest};

/// Make a file, a subtree or everything as it was
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or directory, which may have been deleted [default: everything]
    path: Option<PathBuf>,
    /// The moment to go back to
    #[arg(long, value_name = "REV")]
    at: String,
    #[command(flatten)]
    flags: RevertFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = RestoreRequest { path: args.path, at: args.at, effect: args.flags.effect() };
    args.flags.report(&revert::restore(invocation, &request)?)
}
