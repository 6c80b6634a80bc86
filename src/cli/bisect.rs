use std::ffi::OsString;

use super::log::print_saves;
use crate::operations::Invocation;
use crate::operations::log::Folding;
use crate::operations::trial::{self, BisectRequest, BisectStep, Bisected, Judgement};
use crate::{Error, Result, text};

/// Find the first save at which a command fails, by running it in copies of past moments
#[derive(clap::Args)]
pub(super) struct Args {
    /// A moment at which the command succeeds
    #[arg(long, value_name = "REV")]
    good: String,
    /// A later moment, at which it fails [default: now]
    #[arg(long, value_name = "REV")]
    bad: Option<String>,
    /// Print the save as `everfs log --json` does
    #[arg(long)]
    json: bool,
    /// The command and its arguments. It exits with 125 if it cannot tell
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let folding = if args.json { Folding::Nothing } else { Folding::Noise };
    let request = BisectRequest { good: args.good, bad: args.bad, command: args.command, folding };
    match trial::bisect(invocation, &request, &show_progress)? {
        Bisected::Found { saves, last_good } => {
            let found = match saves.len() {
                1 => "this save".into(),
                count => format!("these {count} saves, which overlap"),
            };
            note!("everfs: the command still succeeds at {last_good}, and first fails after {found}:");
            print_saves(saves, args.json)
        }
        Bisected::Unsuspected { saves, last_good } => {
            note!(
                "everfs: the command still succeeds at {last_good}, and first fails after these changes to Git's or an editor's own files:"
            );
            print_saves(saves, args.json)
        }
        Bisected::Undecided(saves) => {
            let count = text::count(saves.len(), "save");
            print_saves(saves, args.json)?;
            Err(Error::new(format!(
                "moments were skipped, so the search ends with {count} that may be the first bad one"
            ))
            .hint("`everfs exec --at SEQ -- CMD` tries one of them"))
        }
        Bisected::Interrupted(status) => {
            note!("everfs: the search was interrupted");
            std::process::exit(status)
        }
    }
}

fn show_progress(step: BisectStep) {
    match step {
        BisectStep::Trying { seq, saves, runs } => {
            note!("everfs: trying {seq}; {} left, in about {}", text::count(saves, "save"), text::count(runs, "step"));
        }
        BisectStep::Judged { seq, judgement, reason } => {
            let judgement = match judgement {
                Judgement::Good => "good",
                Judgement::Bad => "bad",
                Judgement::Skipped => "skipped",
            };
            note!("everfs: {seq} is {judgement} ({reason})");
        }
    }
}
