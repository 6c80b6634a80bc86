use std::path::PathBuf;

use super::discard::list_losses;
use super::flags::{LaunchFlags, confirmation};
use crate::operations::Invocation;
use crate::operations::workspace::{self, Doomed, OpenRequest, WorkspaceSource};
use crate::{Result, text};

/// Mount a writable copy of a commit or of a moment, or resume one
#[derive(clap::Args)]
pub(super) struct Args {
    /// An empty or new directory. Named alone, its workspace is resumed
    mountpoint: PathBuf,
    /// Copy a commit of this Git repository
    #[arg(long, value_name = "R", conflicts_with = "from")]
    repo: Option<PathBuf>,
    /// The commit, in Git's syntax and not a REV [default: HEAD]
    #[arg(long, value_name = "X", requires = "repo")]
    rev: Option<String>,
    /// Copy a moment of this recorded directory
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// The moment [default: now]
    #[arg(long, value_name = "REV", requires = "from")]
    at: Option<String>,
    /// Also show what DIR has now at the paths that are not recorded, such as dependencies and caches
    #[arg(long, requires = "from")]
    with_ignored: bool,
    /// Delete the unmounted workspace, with all that is not on a branch
    #[arg(long, conflicts_with_all = ["repo", "from"])]
    delete: bool,
    /// Confirm --delete
    #[arg(long, requires = "delete")]
    yes: bool,
    #[command(flatten)]
    flags: LaunchFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    if args.delete {
        return workspace::delete(invocation, &args.mountpoint, |doomed| {
            list_doomed(doomed);
            confirmation(args.yes)
        });
    }
    let source = match (args.repo, args.from) {
        (Some(repo), _) => WorkspaceSource::Commit { repo, revision: args.rev },
        (None, Some(dir)) => WorkspaceSource::Moment { dir, at: args.at, with_ignored: args.with_ignored },
        (None, None) => WorkspaceSource::Resume,
    };
    workspace::open(invocation, &OpenRequest { mountpoint: args.mountpoint, source, launch: args.flags.launch() })
}

fn list_doomed(Doomed { paths, commits }: &Doomed) {
    list_losses("deleting the workspace", paths);
    if !commits.is_empty() {
        note!("deleting the workspace takes {} that no branch has:", text::count(commits.len(), "commit"));
        for commit in commits {
            note!("  {commit}");
        }
    }
}
