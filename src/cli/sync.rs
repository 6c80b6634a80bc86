use std::path::PathBuf;

use everfs::Result;

use super::recorded::Recorded;
use super::target::{Mount, Place};

/// Return once everything so far is durable, indexed and in Pijul
#[derive(clap::Args)]
pub struct Args {
    /// A path in the directory or mount [default: the current directory]
    path: Option<PathBuf>,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let path = place.or(args.path.as_deref())?;
    let Some(mount) = Mount::holding(&path)?.filter(|mount| !mount.is_dead()) else {
        return Recorded::find(&path)?.sync();
    };
    mount.sync()
}
