use std::collections::BTreeMap;
use std::path::PathBuf;

use everfs::beneath::Root;
use everfs::history::{History, Plan};
use everfs::opcode::RelPath;
use everfs::record::Request;
use everfs::{Result, text};
use serde_json::{Map, Value};

use super::recorded::Recorded;
use super::target::Place;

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
    lines.extend(
        folded.into_iter().map(|(git, count)| format!("{:<8}  {git}/ ({})", "git", text::count(count, "change"))),
    );
    lines
}

/// Lists a plan and, unless this is a dry run, carries it out.
pub fn carry_out(recorded: &Recorded, history: &History, root: &Root, plan: &Plan, how: &How) -> Result<()> {
    for path in &plan.blocked {
        note!("warning: {path} stays as it is, because something that is not recorded is in the way");
    }
    if plan.steps.is_empty() {
        note!("nothing to change");
        return Ok(());
    }
    // The work comes before the listing, whose reader may go away.
    if !how.dry_run {
        let back = format!("`everfs restore --at {}` takes this back", history.seq);
        let applied = plan.apply(history, root, false);
        let noted = recorded.request::<u64>(Request::Checkpoint);
        applied.map_err(|error| error.hint(format!("run it again to finish; {back}")))?;
        noted?;
        note!("made {}; {back}", text::count(plan.steps.len(), "change"));
    }
    if !how.json {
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
    carry_out(&recorded, &history, &root, &history.plan_restore(&root, &path, seq)?, &args.how)
}
