use std::path::PathBuf;

use crate::operations::{Invocation, login};
use crate::{Result, text};

/// Record a directory now and at every login, through a systemd user unit
#[derive(clap::Args)]
pub(super) struct Args {
    /// The directory, which is mounted as it was last time [default: as for `mount`]
    dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: &Args) -> Result<()> {
    let status = login::enable(invocation, args.dir.as_deref())?;
    if args.json {
        return out!("{}", serde_json::to_value(status)?);
    }
    out!("recording {} now and at every login", text::path(&status.dir))
}
