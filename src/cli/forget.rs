use std::path::PathBuf;

use super::flags::confirmation;
use super::prune::REWRITTEN;
use super::question::{ask, can_ask};
use crate::operations::Invocation;
use crate::operations::maintain::{self, ForgetReach, ForgetReply, ForgetRequest};
use crate::{Result, text};

/// Erase a deleted or ignored path from history and from Pijul, as for a leaked secret
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file, or a directory for all the files that were ever in it
    path: PathBuf,
    /// Confirm that this cannot be undone
    #[arg(long)]
    yes: bool,
    /// Only list what would go
    #[arg(long)]
    dry_run: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let asks = !args.yes && can_ask();
    if args.dry_run || asks {
        print_preview(&maintain::preview_forget(invocation, &args.path)?)?;
        if args.dry_run {
            return Ok(());
        }
        ask("Erase all this for good?")?;
    }
    let request = ForgetRequest { path: args.path, confirmation: confirmation(args.yes || asks) };
    let ForgetReply { path, forgotten } = maintain::forget(invocation, &request)?;
    note!("{REWRITTEN}, and those that exist keep what was forgotten");
    note!("warning: Git commits and backups keep it too; revoke a secret that has leaked");
    for copy in forgotten.copies {
        note!("warning: {copy} had the same content, and is still in history; forget it too");
    }
    for line in describe(&forgotten.reach) {
        note!("warning: also erased {line}");
    }
    out!("forgot {path}: {} erased", text::count(forgotten.opcodes, "opcode"))
}

fn print_preview(ForgetReply { path, forgotten }: &ForgetReply) -> Result<()> {
    out!("would erase every version of {path} ({})", text::count(forgotten.opcodes, "opcode"))?;
    for line in describe(&forgotten.reach) {
        out!("would also erase {line}")?;
    }
    for copy in &forgotten.copies {
        out!("would keep {copy}, which had the same content")?;
    }
    out!("would rewrite the Pijul repository; clones of it would have to be made again")
}

fn describe(reach: &ForgetReach) -> Vec<String> {
    let escape = |name: &String| text::escape(name.as_bytes());
    let names = reach.other_names.iter().map(|path| format!("its versions under the name {path}"));
    let marks = reach.marks.iter().map(|name| format!("it from the mark {}", escape(name)));
    let bases = reach.workspaces.iter().map(|name| format!("it from the base of the workspace {}", escape(name)));
    let runs = reach.runs.iter().map(|run| format!("its content from the command line of run {run}"));
    names.chain(marks).chain(bases).chain(runs).collect()
}
