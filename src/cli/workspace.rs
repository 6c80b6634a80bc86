use std::path::PathBuf;

use super::flags::{LaunchFlags, confirmation};
use crate::Result;
use crate::operations::Invocation;
use crate::operations::workspace::{self, OpenRequest, WorkspaceSource};

/// Mount a writable copy of a commit or of a past moment, or resume one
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
    /// Copy a past moment of this recorded directory
    #[arg(long, value_name = "DIR", requires = "at")]
    from: Option<PathBuf>,
    /// The moment
    #[arg(long, value_name = "REV", requires = "from")]
    at: Option<String>,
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
        return workspace::delete(invocation, &args.mountpoint, confirmation(args.yes));
    }
    let source = match (args.repo, args.from, args.at) {
        (Some(repo), ..) => WorkspaceSource::Commit { repo, revision: args.rev.unwrap_or_else(|| "HEAD".into()) },
        (None, Some(dir), Some(at)) => WorkspaceSource::Moment { dir, at },
        _ => WorkspaceSource::Resume,
    };
    workspace::open(invocation, &OpenRequest { mountpoint: args.mountpoint, source, launch: args.flags.launch() })
}
