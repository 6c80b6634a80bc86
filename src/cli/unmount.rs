use std::path::PathBuf;

use crate::Result;
use crate::operations::{Invocation, unmount};

/// Make everything durable, and unmount any kind of mount
#[derive(clap::Args)]
pub(super) struct Args {
    /// The mountpoint [default: the mount that holds the current directory]
    path: Option<PathBuf>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    unmount::unmount(invocation, args.path.as_deref())
}
