use std::collections::BTreeMap;
use std::path::PathBuf;

use everfs::beneath::Root;
use everfs::history::{History, Moments};
use everfs::opcode::{RelPath, Seq};
use everfs::record::Request;
use everfs::revert::{Destination, Plan, Planner};
use everfs::{Error, Result, text};
use serde_json::{Map, Value};

use super::recorded::Recorded;
use super::target::Place;
use super::timeline::git_line;

/// Make a file, a subtree or everything as it was
#[derive(clap::Args)]
pub struct Args {
    /// A file or directory, which may have been deleted [default: everything]
    path: Option<PathBuf>,
    /// The moment to go back to
    #[arg(long, value_name = "REV")]
    at: String,
    #[command(flatten)]
    how: How,
}

#[derive(clap::Args)]
pub struct How {
    /// Only list what would change
    #[arg(long)]
    dry_run: bool,
    /// Print one JSON object for each change
    #[arg(long)]
    json: bool,
}

/// A line for each change, and one for all that are inside a `.git`.
pub fn lines<'a>(changes: impl IntoIterator<Item = (&'a str, &'a RelPath, bool)>) -> Vec<String> {
    let (mut lines, mut folded) = (Vec::new(), BTreeMap::<RelPath, u64>::new());
    for (action, path, is_dir) in changes {
        match path.git_dir() {
            Some(git) => *folded.entry(git).or_default() += 1,
            None => lines.push(format!("{action:<8}  {path}{}", if is_dir { "/" } else { "" })),
        }
    }
    let folded = folded.iter().map(|(git, count)| git_line(git, *count));
    lines.extend(folded.map(|(kind, subject)| format!("{kind:<8}  {subject}")));
    lines
}

/// Carries out a plan and records it. Returns what to tell the user.
pub fn apply(recorded: &Recorded, history: &History, root: &Root, plan: &Plan) -> Result<String> {
    let back = format!("`everfs restore --at {}` takes this back", history.seq);
    let destination = if recorded.mount.is_some() { Destination::Mounted } else { Destination::Unmounted };
    let applied = plan.apply(history, root, destination);
    let noted = recorded.request::<Seq>(Request::Checkpoint);
    applied.map_err(|error| error.hint(format!("run it again to finish; {back}")))?;
    noted.map(|_| format!("made {}; {back}", text::count(plan.steps.len(), "change")))
}

/// Fails if the plan leaves out a path.
pub fn check_whole(plan: &Plan) -> Result<()> {
    let Some(first) = plan.blocked.first() else { return Ok(()) };
    let count = text::count(plan.blocked.len(), "path");
    Err(Error::new(format!("something that is not recorded is in the way of {count}, starting with {first}"))
        .hint("move it aside, and run the command again"))
}

/// Lists a plan and, unless this is a dry run, carries it out.
pub fn carry_out(recorded: &Recorded, history: &History, root: &Root, plan: &Plan, how: &How) -> Result<()> {
    // The work comes before the listing, whose reader may go away.
    if plan.steps.is_empty() {
        return check_whole(plan).map(|()| note!("nothing to change"));
    } else if !how.dry_run {
        note!("{}", apply(recorded, history, root, plan)?);
    }
    list(plan, how.json).and(check_whole(plan))
}

fn list(plan: &Plan, json: bool) -> Result<()> {
    if !json {
        return lines(plan.steps.iter().map(|step| (step.action.name(), &step.path, step.is_dir)))
            .iter()
            .try_for_each(|line| out!("{line}"));
    }
    plan.steps.iter().try_for_each(|step| {
        let mut object =
            Map::from_iter([("action".into(), step.action.name().into()), ("is_dir".into(), step.is_dir.into())]);
        text::put_bytes(&mut object, "path", step.path.as_bytes());
        out!("{}", Value::from(object))
    })
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let (recorded, path) = Recorded::with_path(place, args.path.as_deref())?;
    // Resolved first, so that an age does not shift while a large tree is checked.
    let seq = recorded.moment(&args.at)?;
    let (history, root) = recorded.before_changing()?;
    // It may have been pruned meanwhile.
    let seq = Moments::of(&history).moment(&seq.to_string())?;
    carry_out(&recorded, &history, &root, &Planner::new(&history).restore(&root, &path, seq)?, &args.how)
}
