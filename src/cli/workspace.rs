use std::path::{Path, PathBuf};
use std::sync::Arc;

use everfs::daemon::{Inherited, Mode};
use everfs::fuse::MountOptions;
use everfs::git::Repository;
use everfs::workspace::{Home, Start, Workspace};
use everfs::{Error, Result, text};

use super::launch;
use super::recorded::Recorded;
use super::target::{Mount, Place};

/// Mount a writable copy of a commit or of a past moment, or resume one
#[derive(clap::Args)]
pub struct Args {
    /// An empty or new directory. Named alone, its workspace is resumed
    mountpoint: PathBuf,
    /// Copy a commit of this Git repository
    #[arg(long, value_name = "R", conflicts_with = "from")]
    repo: Option<PathBuf>,
    /// The commit, in Git's syntax [default: HEAD]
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
    flags: launch::Flags,
}

fn start(place: &Place, args: &Args, mountpoint: &Path) -> Result<Option<Start>> {
    if let (Some(from), Some(at)) = (&args.from, &args.at) {
        let recorded = Recorded::find(&place.resolve(from)?)?;
        return Ok(Some(Start::Moment { seq: recorded.moment(at)?, store: recorded.store_dir().into() }));
    }
    let Some(path) = args.repo.as_ref().map(|repo| place.resolve(repo)).transpose()? else { return Ok(None) };
    let (repository, revision) = (Repository::open(&path)?, args.rev.as_deref().unwrap_or("HEAD"));
    repository.check_mountpoint(mountpoint)?;
    let commit = repository.commit_named(revision)?.ok_or_else(|| {
        Error::new(format!(
            "unknown revision `{}`: it names no commit in {}",
            text::escape(revision.as_bytes()),
            text::path(&path)
        ))
        .hint("`git log --all --oneline` lists the commits")
    })?;
    Ok(Some(Start::Commit(repository, commit)))
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    if let Some(inherited) = Inherited::find(None, None)? {
        return launch::resume(inherited, Mode::Workspace, |state| Ok(Arc::new(Workspace::restore(state)?)));
    }
    let mountpoint = place.resolve(&args.mountpoint)?;
    let home = Home::of(&mountpoint)?;
    let start = start(place, &args, &mountpoint)?;
    if start.is_none() {
        home.require()?;
    }
    if args.delete {
        if !args.yes {
            return Err(Error::new("deleting a workspace cannot be undone").hint("add --yes to go ahead"));
        }
        launch::clear(&mountpoint)?;
        return home.delete();
    }
    launch::prepare_empty(&mountpoint)?;
    launch::launch(&args.flags, &mountpoint, MountOptions::default(), || {
        Ok(Arc::new(start.map_or_else(|| home.resume(), |start| home.create(start))?))
    })
}

/// The mounted workspace that holds the place, with its mappings flushed.
pub fn find(place: &Place) -> Result<Mount> {
    let mount = Mount::require(&place.or(None)?)?;
    if mount.mode()? != Mode::Workspace {
        return Err(Error::new(format!("{} is not a workspace", text::path(&mount.mountpoint)))
            .hint("`everfs workspace` makes one"));
    }
    mount.flush_mappings();
    Ok(mount)
}
