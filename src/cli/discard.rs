use super::flags::confirmation;
use crate::operations::Invocation;
use crate::operations::workspace::{self, Loss, LostWork};
use crate::{Result, text};

/// How many paths are named.
const LISTED: usize = 50;

/// Drop a workspace's work since the last commit
#[derive(clap::Args)]
pub(super) struct Args {
    /// Confirm: what is dropped cannot be brought back
    #[arg(long)]
    yes: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    workspace::discard(invocation, |losses| {
        list_losses("a discard", losses);
        confirmation(args.yes)
    })
}

/// Says what `action` takes from a workspace.
pub(super) fn list_losses(action: &str, losses: &[Loss]) {
    if losses.is_empty() {
        return;
    }
    note!("{action} takes the work on {}:", text::count(losses.len(), "path"));
    for Loss { path, work, is_dir } in losses.iter().take(LISTED) {
        let work = match work {
            LostWork::Created => "created",
            LostWork::Modified => "modified",
            LostWork::Deleted => "deleted",
            LostWork::Staged => "staged",
        };
        note!("  {work:<8}  {path}{}", if *is_dir { "/" } else { "" });
    }
    if losses.len() > LISTED {
        note!("  and {} more", losses.len() - LISTED);
    }
}
