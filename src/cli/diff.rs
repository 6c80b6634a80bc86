use std::io::IsTerminal;
use std::path::PathBuf;

use super::colour::{self, Ink};
use super::{output, patches};
use crate::operations::diff::{self, Amount, DiffRequest, FilePatch};
use crate::operations::{Invocation, RunId};
use crate::{Result, text};

/// Show what changed between two moments, or in a workspace since its base
#[derive(clap::Args)]
pub(super) struct Args {
    /// Files, directories or globs. Moments here mean --from and --to [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The earlier moment [default: just before the last save]
    #[arg(long, value_name = "REV")]
    from: Option<String>,
    /// The later moment [default: now]
    #[arg(long, value_name = "REV")]
    to: Option<String>,
    /// Show what this run changed, without what others did meanwhile
    #[arg(long, value_name = "N", conflicts_with_all = ["from", "to"])]
    run: Option<u64>,
    /// Print only how much each file changed
    #[arg(long)]
    stat: bool,
    /// Also show what is inside .git, and editors' scratch files
    #[arg(long)]
    all: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let run = args.run.map(RunId);
    let request = DiffRequest { paths: args.paths, from: args.from, to: args.to, run, all: args.all };
    let mut totals = Totals::default();
    let mut is_empty = true;
    let reply = diff::diff(invocation, &request, |patch| {
        is_empty = false;
        if args.stat { totals.print_file(&patch) } else { print_patch(&patch) }
    })?;
    totals.print_sum()?;
    if reply.hidden_in_git > 0 {
        note!("note: {} inside .git not shown", text::count(reply.hidden_in_git, "change"));
    }
    if reply.hidden_scratch > 0 {
        note!("note: {} not shown; --all shows them", text::count(reply.hidden_scratch, "editor's scratch file"));
    }
    let is_bare = request.paths.is_empty() && request.from.is_none() && run.is_none();
    if is_empty && (is_bare || std::io::stdout().is_terminal()) {
        note!("note: no differences to show");
    }
    Ok(())
}

/// Into a pipe or a file it goes byte for byte, so that `patch` takes it.
fn print_patch(patch: &FilePatch) -> Result<()> {
    if std::io::stdout().is_terminal() || colour::is_on() { patches::print(patch) } else { output::write(&patch.text) }
}

/// What `--stat` has listed so far.
#[derive(Default)]
struct Totals {
    files: u64,
    added: u64,
    removed: u64,
}

impl Totals {
    fn print_file(&mut self, patch: &FilePatch) -> Result<()> {
        self.files += 1;
        match patch.amount {
            Amount::Lines { added, removed } => {
                self.added += added;
                self.removed += removed;
                out!(" {} | {} {}", patch.path, Ink::Green.on(format!("+{added}")), Ink::Red.on(format!("-{removed}")))
            }
            Amount::Binary { old_size, new_size } => out!(" {} | binary, {old_size} -> {new_size} bytes", patch.path),
        }
    }

    fn print_sum(&self) -> Result<()> {
        if self.files == 0 {
            return Ok(());
        }
        let files = text::count(self.files, "file");
        let added = text::count(self.added, "insertion");
        let removed = text::count(self.removed, "deletion");
        out!(" {files} changed, {added}(+), {removed}(-)")
    }
}
