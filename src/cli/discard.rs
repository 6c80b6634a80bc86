use everfs::git::output_of;
use everfs::workspace::{Description, Origin, Request};
use everfs::{Error, Result};

use super::target::Place;

/// Drop a workspace's work since the last commit
#[derive(clap::Args)]
pub struct Args {
    /// Confirm: what is dropped cannot be brought back
    #[arg(long)]
    yes: bool,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let mount = super::workspace::find(place)?;
    if !args.yes {
        return Err(Error::new("discarding cannot be undone")
            .hint("`everfs diff` shows the work, but for ignored files, which go too; add --yes to drop it"));
    }
    let Description { origin, .. } = mount.client.service(&Request::Discard)?;
    if let Origin::Commit(worktree) = origin {
        // What was staged, and a merge that was begun, are work too.
        output_of(worktree.repository.git_at(&mount.mountpoint).args(["reset", "--quiet"]))?;
        // A file may have been written while the last commit was being made.
        output_of(worktree.repository.git_at(&mount.mountpoint).args([
            "checkout-index",
            "--all",
            "--force",
            "--index",
        ]))?;
    }
    Ok(())
}
