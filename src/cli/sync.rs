use std::path::PathBuf;

use everfs::Result;
use everfs::daemon::control::Request;

use super::target::{Mount, Place};

/// Return once everything so far is durable, indexed and in Pijul
#[derive(clap::Args)]
pub struct Args {
    /// A path in the directory or mount [default: the current directory]
    path: Option<PathBuf>,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let mount = Mount::require(&place.or(args.path.as_deref())?)?;
    mount.flush_mappings();
    mount.client.call(&Request::Sync).map(drop)
}
