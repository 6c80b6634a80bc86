use std::path::PathBuf;

use everfs::maintain::Forgotten;
use everfs::record::Request;
use everfs::{Error, Result, text};

use super::recorded::Recorded;
use super::target::Place;

/// Erase a deleted or ignored path from history and from Pijul, as for a leaked secret
#[derive(clap::Args)]
pub struct Args {
    /// A file, or a directory for all the files that were ever in it
    path: PathBuf,
    /// Confirm that this cannot be undone
    #[arg(long)]
    yes: bool,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let (recorded, path) = Recorded::with_path(place, Some(&args.path))?;
    if !args.yes {
        return Err(Error::new(format!("forgetting {path} erases all its versions, and cannot be undone"))
            .hint("add --yes to go ahead"));
    }
    let forgotten: Forgotten = recorded.request(Request::Forget(path.clone()))?;
    note!("{}, and those that exist keep what was forgotten", super::prune::REWRITTEN);
    note!("warning: Git commits and backups keep it too; revoke a secret that has leaked");
    for copy in forgotten.copies {
        note!("warning: {copy} had the same content, and is still in history; forget it too");
    }
    out!("forgot {path}: {} erased", text::count(forgotten.opcodes, "opcode"))
}
