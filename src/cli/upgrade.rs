use std::io::Read;
use std::path::PathBuf;

use crate::Result;
use crate::operations::Invocation;
use crate::operations::upgrade::{self, UpgradeRequest};

/// Replace a mount's daemon by a new binary, without unmounting
#[derive(clap::Args)]
pub(super) struct Args {
    /// A path in the mount [default: the current directory]
    path: Option<PathBuf>,
    /// The new binary [default: what is now at the path that the daemon was started from]
    #[arg(long, value_name = "B")]
    binary: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let upgraded = upgrade::upgrade(invocation, &UpgradeRequest { path: args.path, binary: args.binary })?;
    if args.json {
        return out!("{}", serde_json::to_string(&upgraded)?);
    }
    let pause = upgraded.pause_us as f64 / 1000.0;
    out!("everfs {} is serving, after a pause of {pause:.1} ms", upgraded.version)
}

/// The running daemon asks its successor this before it lets go.
pub(super) fn check() -> Result<()> {
    let mut state = Vec::new();
    std::io::stdin().read_to_end(&mut state)?;
    let accepted = upgrade::check_state(&state)?;
    note!("{}", upgrade::ENDS_KEEPER);
    out!("{accepted}")
}
