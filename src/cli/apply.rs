use super::{listing, reverted};
use crate::operations::Invocation;
use crate::operations::revert::{self, ApplyReply, Effect};
use crate::{Result, text};

/// How many ignored paths are named.
const NAMED: usize = 10;

/// Merge a workspace's changes into the directory that it came from, as a run that can be undone
#[derive(clap::Args)]
pub(super) struct Args {
    /// Only list what would change
    #[arg(long)]
    dry_run: bool,
    /// Print one JSON object for each change
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: &Args) -> Result<()> {
    let reply = revert::apply(invocation, if args.dry_run { Effect::DryRun } else { Effect::Apply })?;
    name_what_is_left_out(&reply);
    let dir = text::path(&reply.dir);
    if let Some(run) = reply.run {
        let count = text::count(reply.changes.len(), "change");
        note!("made {count} in {dir}; `everfs undo {run}` there takes this back");
    } else if reply.changes.is_empty() {
        note!("nothing to change in {dir}");
    }
    if !args.json {
        return listing::of_changes(&reply.changes).iter().try_for_each(|line| out!("{line}"));
    }
    for change in &reply.changes {
        let mut object = reverted::to_json(change);
        object["run"] = reply.run.map(|run| run.0).into();
        out!("{object}")?;
    }
    Ok(())
}

fn name_what_is_left_out(reply: &ApplyReply) {
    for warning in &reply.warnings {
        note!("warning: {warning}");
    }
    if !reply.ignored.is_empty() {
        let mut named: Vec<String> = reply.ignored.iter().take(NAMED).map(ToString::to_string).collect();
        if reply.ignored.len() > NAMED {
            named.push(format!("and {} more", reply.ignored.len() - NAMED));
        }
        note!("left out what is ignored or cannot be applied: {}", named.join(", "));
    }
    for git_dir in &reply.git_dirs {
        note!("warning: the commits and branches in {git_dir} stay in the workspace; `git fetch` gets them from there");
    }
}
