use std::path::PathBuf;

use crate::Result;
use crate::operations::{Invocation, maintain};

/// Return once everything so far is durable, indexed and in Pijul
#[derive(clap::Args)]
pub(super) struct Args {
    /// A path in the directory or mount [default: the current directory]
    path: Option<PathBuf>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    maintain::sync(invocation, args.path.as_deref())
}
