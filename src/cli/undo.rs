use std::io::IsTerminal;
use std::path::PathBuf;

use super::output;
use super::reverted::RevertFlags;
use crate::operations::revert::{self, Changes, Question, UndoOptions, UndoRequest};
use crate::operations::run::ListedRun;
use crate::operations::{self, Invocation, RunId, Seq, Turn};
use crate::{Error, ErrorKind, Result, time};

/// Take back what one run or turn changed, and keep everyone else's work
#[derive(clap::Args)]
pub(super) struct Args {
    /// The run's number [default: the last run, or the last turn that changed something]
    #[arg(conflicts_with_all = ["save", "from"])]
    run: Option<u64>,
    /// Only the changes at or below these paths
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Instead of a run, the save that `everfs log` lists as N
    #[arg(long, value_name = "N", conflicts_with = "from")]
    save: Option<u64>,
    /// Instead of a run, the changes after this moment
    #[arg(long, value_name = "REV")]
    from: Option<String>,
    /// With --from, only the changes up to this moment [default: now]
    #[arg(long, value_name = "REV", requires = "from")]
    to: Option<String>,
    /// With --from, only the changes by programs of this name
    #[arg(long, value_name = "NAME", requires = "from")]
    process: Option<String>,
    /// Ask about each hunk
    #[arg(long, short)]
    patch: bool,
    /// List the runs and turns, oldest first
    #[arg(long, conflicts_with_all = ["run", "paths", "save", "from", "patch", "force", "partial", "dry_run"])]
    list: bool,
    #[command(flatten)]
    flags: RevertFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    if args.list {
        return list(invocation, &args.flags);
    }
    if args.patch && !std::io::stdin().is_terminal() {
        return Err(Error::of(ErrorKind::Invalid, "--patch asks questions, and so needs a terminal")
            .hint("name the paths to undo after `--` instead"));
    }
    let changes = match (args.save, args.from) {
        (Some(seq), _) => Changes::Save(Seq(seq)),
        (None, Some(from)) => Changes::Span { from, to: args.to, process: args.process },
        (None, None) => Changes::Run(args.run.map(RunId)),
    };
    let interview = Interview::default();
    let ask = |question: &Question| interview.ask(question);
    let options = UndoOptions {
        paths: args.paths,
        chooser: if args.patch { Some(&ask) } else { None },
        on_conflict: args.flags.on_conflict(),
        effect: args.flags.effect(),
    };
    args.flags.report(&revert::undo(invocation, &UndoRequest { changes, options })?)
}

/// The questions of `--patch`.
#[derive(Default)]
struct Interview {
    /// The answer to all further questions, once there is one.
    for_the_rest: std::cell::Cell<Option<bool>>,
}

impl Interview {
    fn ask(&self, question: &Question) -> Result<bool> {
        if let Some(answer) = self.for_the_rest.get() {
            return Ok(answer);
        }
        let what = match question {
            Question::Whole(what) => what.clone(),
            Question::Hunk { path, hunk } => {
                note!("{path}");
                for line in output::safe_lines(hunk) {
                    note!("{line}");
                }
                "make this change".into()
            }
        };
        loop {
            note!("{what}? y: yes, n: no, a: yes to all the rest, q: no to all the rest");
            let mut line = String::new();
            let answer = if std::io::stdin().read_line(&mut line)? == 0 { "q" } else { line.trim() };
            match answer {
                "y" | "yes" | "n" | "no" => return Ok(answer.starts_with('y')),
                "a" | "q" => {
                    self.for_the_rest.set(Some(answer == "a"));
                    return Ok(answer == "a");
                }
                _ => {}
            }
        }
    }
}

fn list(invocation: &Invocation, flags: &RevertFlags) -> Result<()> {
    for listed in operations::run::list(invocation)? {
        if flags.json {
            out!("{}", listed.to_json())?;
            continue;
        }
        let ListedRun { run, is_undone } = listed;
        let status = match (run.status, run.turn()) {
            (None, _) => "unfinished".into(),
            (Some(Turn::ENDED), Some(_)) => "ended".into(),
            (Some(_), Some(_)) => "cut short".into(),
            (Some(status), None) => format!("exit {status}"),
        };
        let undone = if is_undone { "  (undone)" } else { "" };
        out!("{:>5}  {}  {status:<10}  {}{undone}", run.id, time::local(run.time), run.title())?;
    }
    Ok(())
}
