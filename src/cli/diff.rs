use std::io::IsTerminal;
use std::path::PathBuf;

use super::output;
use crate::operations::diff::{self, Amount, DiffRequest, FilePatch};
use crate::operations::{Invocation, RunId};
use crate::{Result, text};

/// Show what changed between two moments, or in a workspace since its base
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or directory [default: everything]
    path: Option<PathBuf>,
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
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = DiffRequest { path: args.path, from: args.from, to: args.to, run: args.run.map(RunId) };
    let mut totals = Totals::default();
    let reply =
        diff::diff(
            invocation,
            &request,
            |patch| if args.stat { totals.print_file(&patch) } else { print_patch(&patch) },
        )?;
    if reply.hidden_in_git > 0 {
        note!("note: {} inside .git not shown", text::count(reply.hidden_in_git, "change"));
    }
    totals.print_sum()
}

fn print_patch(patch: &FilePatch) -> Result<()> {
    if !std::io::stdout().is_terminal() {
        return output::write(&patch.text);
    }
    for line in output::safe_lines(&patch.text) {
        out!("{line}")?;
    }
    Ok(())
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
                out!(" {} | +{added} -{removed}", patch.path)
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
