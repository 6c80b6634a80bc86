use std::path::PathBuf;

use crate::operations::{Invocation, login};
use crate::{Result, text};

/// Stop recording a directory at login, and unmount it unless it is in use. Its history stays
#[derive(clap::Args)]
pub(super) struct Args {
    /// The directory [default: the enabled one that holds the current directory]
    dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: &Args) -> Result<()> {
    let status = login::disable(invocation, args.dir.as_deref())?;
    if args.json {
        return out!("{}", serde_json::to_value(status)?);
    }
    let now = if status.mounted { "is recorded until it is unmounted" } else { "is not being recorded" };
    out!("{} {now}, and will not be mounted at login", text::path(&status.dir))
}
