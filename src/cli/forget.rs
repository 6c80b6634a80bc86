use std::path::{Path, PathBuf};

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
    if args.dry_run {
        return out!("{}", preview(invocation, &args.path)?);
    }
    if asks {
        ask_until_nothing_changes(invocation, &args.path)?;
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
    if !forgotten.reach.workspaces.is_empty() {
        note!("warning: a workspace that is mounted may show it from the kernel's cache until it is unmounted");
    }
    out!("forgot {path}: {} erased", text::count(forgotten.opcodes, "opcode"))
}

/// More may pass through the path while the question stands.
fn ask_until_nothing_changes(invocation: &Invocation, path: &Path) -> Result<()> {
    let mut listed = preview(invocation, path)?;
    loop {
        out!("{listed}")?;
        ask("Erase all this for good?")?;
        let now = preview(invocation, path)?;
        if now == listed {
            return Ok(());
        }
        note!("history has changed meanwhile, and nothing is erased yet");
        listed = now;
    }
}

fn preview(invocation: &Invocation, path: &Path) -> Result<String> {
    let ForgetReply { path, forgotten } = maintain::preview_forget(invocation, path)?;
    let mut lines = vec![format!("would erase every version of {path} ({})", text::count(forgotten.opcodes, "opcode"))];
    for line in describe(&forgotten.reach) {
        lines.push(format!("would also erase {line}"));
    }
    for copy in &forgotten.copies {
        lines.push(format!("would keep {copy}, which had the same content"));
    }
    lines.push("would rewrite the Pijul repository; clones of it would have to be made again".into());
    Ok(lines.join("\n"))
}

fn describe(reach: &ForgetReach) -> Vec<String> {
    let escape = |name: &String| text::escape(name.as_bytes());
    let names = reach.other_names.iter().map(|path| format!("its versions under the name {path}"));
    let marks = reach.marks.iter().map(|name| format!("it from the mark {}", escape(name)));
    let bases = reach.workspaces.iter().map(|name| format!("it from the base of the workspace {}", escape(name)));
    let runs = reach.runs.iter().map(|run| format!("its content from the command line or prompt of run {run}"));
    names.chain(marks).chain(bases).chain(runs).collect()
}
