use std::ffi::OsString;
use std::path::PathBuf;

use super::listing;
use crate::operations::revert::PathChange;
use crate::operations::run::{self, Reach, RunRequest};
use crate::operations::{Invocation, RunId};
use crate::{Error, ErrorKind, Result, text};

/// How many lines of changes the summary shows.
const LISTED: usize = 15;

/// Run a command so that `everfs undo` can take back exactly what it changed
#[derive(clap::Args)]
pub(super) struct Args {
    /// Let the command write only in the recorded directory and in its own $TMPDIR. Reading and the network stay open
    #[arg(long)]
    confine: bool,
    /// With --confine, let it write in PATH too. What it changes there cannot be undone
    #[arg(long, value_name = "PATH", requires = "confine")]
    allow: Vec<PathBuf>,
    /// The command and its arguments. The directory is mounted first if need be
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let mut words = args.command.into_iter();
    let program = words.next().ok_or_else(|| Error::of(ErrorKind::Invalid, "there is no command to run"))?;
    let reach = if args.confine { Reach::Confined { allowed: args.allow } } else { Reach::Anywhere };
    let reply = run::run(invocation, &RunRequest { program, arguments: words.collect(), reach })?;
    match &reply.changes {
        Ok(changes) => {
            summarise(reply.run, &changes.own);
            if let Some(first) = changes.of_unknown_authors.first() {
                let count = text::count(changes.of_unknown_authors.len(), "path");
                note!("warning: an unknown program changed {count} meanwhile, starting with {first}; undo leaves that");
            }
        }
        Err(error) => note!("warning: cannot list the changes of run {}: {error}", reply.run),
    }
    std::process::exit(reply.status)
}

fn summarise(run: RunId, changes: &[PathChange]) {
    if changes.is_empty() {
        return note!("everfs: run {run} changed nothing");
    }
    note!("everfs: run {run} changed {}; `everfs undo {run}` takes it back", text::count(changes.len(), "path"));
    let lines = listing::of_changes(changes);
    for line in lines.iter().take(LISTED) {
        note!("  {line}");
    }
    if lines.len() > LISTED {
        note!("  and {} more", lines.len() - LISTED);
    }
}
