use super::flags::confirmation;
use crate::Result;
use crate::operations::{Invocation, workspace};

/// Drop a workspace's work since the last commit
#[derive(clap::Args)]
pub(super) struct Args {
    /// Confirm: what is dropped cannot be brought back
    #[arg(long)]
    yes: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    workspace::discard(invocation, confirmation(args.yes))
}
