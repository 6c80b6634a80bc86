use std::path::PathBuf;

use crate::Result;
use crate::operations::Invocation;
use crate::operations::revert::{self, ReplayRequest};

/// Write the tree of some moment into a new directory, with its recorded metadata
#[derive(clap::Args)]
pub(super) struct Args {
    /// A new or empty directory
    dest: PathBuf,
    /// The moment
    #[arg(long, value_name = "REV", default_value = "now")]
    at: String,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    revert::replay(invocation, &ReplayRequest { destination: args.dest, at: args.at })
}
