use std::io::IsTerminal;
use std::path::PathBuf;

use super::flags::confirmation;
use crate::operations::Invocation;
use crate::operations::drop::{Dropped, drop_history};
use crate::{Result, text};

/// Delete the whole history of a directory that is not mounted, and leave its files
#[derive(clap::Args)]
pub(super) struct Args {
    /// The recorded directory, which need not exist any more
    dir: PathBuf,
    /// Confirm that this cannot be undone
    #[arg(long)]
    yes: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: &Args) -> Result<()> {
    let dropped = drop_history(invocation, &args.dir, |doomed| confirmation(args.yes || is_agreed(doomed)))?;
    for home in &dropped.workspaces {
        note!(
            "warning: the workspace kept in {home} has lost its base; `everfs workspace M --delete --yes` removes it"
        );
    }
    for path in &dropped.left {
        note!("{path} stays, because it is no part of the history");
    }
    if args.json {
        return out!("{}", serde_json::to_value(&dropped)?);
    }
    out!("dropped the history of {}: {} freed", text::path(&dropped.dir), text::size(dropped.bytes))
}

/// Asks only on a terminal.
fn is_agreed(doomed: &Dropped) -> bool {
    if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
        return false;
    }
    note!("{}\ngo ahead? [y/N]", doomed.consequence());
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok() && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}
