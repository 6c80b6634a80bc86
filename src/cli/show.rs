use std::path::PathBuf;

use super::output;
use crate::Result;
use crate::operations::Invocation;
use crate::operations::show::{self, ShowRequest};

/// Print a file as it was at some moment
#[derive(clap::Args)]
pub(super) struct Args {
    /// The file, by its name then or its name now. For a symlink, its target is printed
    path: PathBuf,
    /// The moment
    #[arg(long, value_name = "REV", default_value = "now")]
    at: String,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    show::show(invocation, &ShowRequest { path: args.path, at: args.at }, output::write)
}
