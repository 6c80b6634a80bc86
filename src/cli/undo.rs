use everfs::opcode::RunId;
use everfs::revert::Planner;
use everfs::{Error, Result, text, time};

use super::recorded::Recorded;
use super::restore::{How, carry_out};
use super::target::Place;

/// Take back what one run changed, and keep everyone else's work
#[derive(clap::Args)]
pub struct Args {
    /// The run's number [default: the last run]
    run: Option<RunId>,
    /// Where someone else's later change conflicts, go back to before the run anyway
    #[arg(long)]
    force: bool,
    /// List the runs, oldest first
    #[arg(long, conflicts_with_all = ["run", "force", "dry_run", "json"])]
    list: bool,
    #[command(flatten)]
    how: How,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let recorded = Recorded::find(&place.or(None)?)?;
    if args.list {
        return recorded.history()?.runs()?.iter().try_for_each(|run| {
            let status = run.status.map_or("unfinished".into(), |status| format!("exit {status}"));
            out!(
                "{:>5}  {}  {status:<10}  {}",
                run.id,
                time::local(run.time),
                text::escape(run.command.join(" ").as_bytes())
            )
        });
    }
    let (history, root) = recorded.before_changing()?;
    let run = history.run(args.run)?;
    if run.status.is_none() {
        note!("warning: run {} has not been seen to end; what it changes from now on stays", run.id);
    }
    let undo = Planner::new(&history).undo(&root, &run)?;
    if !undo.conflicts.is_empty() && !args.force {
        let paths: String = undo.conflicts.iter().map(|path| format!("\n  {path}")).collect();
        return Err(Error::new(format!(
            "nothing was changed, because later changes conflict with undoing run {}:{paths}",
            run.id
        ))
        .hint("--force puts these back as they were before the run; history keeps what that overwrites"));
    }
    for path in &undo.moved_in {
        note!("warning: {path} stays, because the run moved it in from an ignored path; move it back yourself");
    }
    carry_out(&recorded, &history, &root, &undo.plan, &args.how)
}
