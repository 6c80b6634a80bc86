use std::path::PathBuf;

use super::processes;
use everfs::{Error, Result, fuse, text};
use rustix::io::Errno;

use super::target::{Mount, Place};

/// Flush and unmount any kind of mount
#[derive(clap::Args)]
pub struct Args {
    /// The mountpoint [default: the mount that holds the current directory]
    path: Option<PathBuf>,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let path = place.or(args.path.as_deref())?;
    let mount = Mount::require(&path)?;
    let mountpoint = &mount.mountpoint;
    if args.path.is_some() && path != *mountpoint {
        return Err(Error::new(format!("{} is not a mountpoint", text::path(&path)))
            .hint(format!("it lies in the mount at {}", text::path(mountpoint))));
    }
    std::env::set_current_dir("/")?;
    if mount.is_dead() {
        return super::launch::clear(mountpoint);
    }
    mount.client.await_exit(|| fuse::unmount(mountpoint, false)).map_err(|error| {
        if !error.is(Errno::BUSY) {
            return error;
        }
        let users = processes::inside(mountpoint);
        let users = if users.is_empty() { "another mount or another user's process".into() } else { users.join(", ") };
        error.hint(format!(
            "it is still mounted, and in use by {users}; leave the directory or end them, then try again"
        ))
    })
}
