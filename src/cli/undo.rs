use super::reverted::RevertFlags;
use crate::operations::revert::{self, OnConflict, UndoRequest};
use crate::operations::{self, Invocation, RunId};
use crate::{Result, text, time};

/// Take back what one run changed, and keep everyone else's work
#[derive(clap::Args)]
pub(super) struct Args {
    /// The run's number [default: the last run]
    run: Option<u64>,
    /// Where someone else's later change conflicts, go back to before the run anyway
    #[arg(long)]
    force: bool,
    /// List the runs, oldest first
    #[arg(long, conflicts_with_all = ["run", "force", "dry_run", "json"])]
    list: bool,
    #[command(flatten)]
    flags: RevertFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    if args.list {
        return list(invocation);
    }
    let on_conflict = if args.force { OnConflict::Overwrite } else { OnConflict::Refuse };
    let request = UndoRequest { run: args.run.map(RunId), on_conflict, effect: args.flags.effect() };
    args.flags.report(&revert::undo(invocation, &request)?)
}

fn list(invocation: &Invocation) -> Result<()> {
    for run in operations::run::list(invocation)? {
        let status = run.status.map_or("unfinished".into(), |status| format!("exit {status}"));
        let command = text::escape(run.command.join(" ").as_bytes());
        out!("{:>5}  {}  {status:<10}  {command}", run.id, time::local(run.time))?;
    }
    Ok(())
}
