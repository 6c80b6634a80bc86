use std::path::PathBuf;

use super::flags::confirmation;
use super::prune::REWRITTEN;
use crate::operations::Invocation;
use crate::operations::maintain::{self, ForgetReply, ForgetRequest};
use crate::{Result, text};

/// Erase a deleted or ignored path from history and from Pijul, as for a leaked secret
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file, or a directory for all the files that were ever in it
    path: PathBuf,
    /// Confirm that this cannot be undone
    #[arg(long)]
    yes: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = ForgetRequest { path: args.path, confirmation: confirmation(args.yes) };
    let ForgetReply { path, forgotten } = maintain::forget(invocation, &request)?;
    note!("{REWRITTEN}, and those that exist keep what was forgotten");
    note!("warning: Git commits and backups keep it too; revoke a secret that has leaked");
    for copy in forgotten.copies {
        note!("warning: {copy} had the same content, and is still in history; forget it too");
    }
    out!("forgot {path}: {} erased", text::count(forgotten.opcodes, "opcode"))
}
