use std::path::PathBuf;

use super::reverted::RevertFlags;
use crate::Result;
use crate::operations::revert::{self, RedoRequest, UndoOptions};
use crate::operations::{Invocation, RunId};

/// Take back an undo, and keep everyone else's work
#[derive(clap::Args)]
pub(super) struct Args {
    /// The number of a run that was undone [default: the last undo]
    run: Option<u64>,
    /// Only the changes at or below these paths
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    flags: RevertFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let flags = args.flags;
    let options =
        UndoOptions { paths: args.paths, chooser: None, on_conflict: flags.on_conflict(), effect: flags.effect() };
    flags.report(&revert::redo(invocation, &RedoRequest { run: args.run.map(RunId), options })?)
}
