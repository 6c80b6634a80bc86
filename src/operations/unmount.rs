//! Ending any kind of mount.

use std::path::Path;

use rustix::io::Errno;

use super::invocation::Invocation;
use super::mounts::{self, Mount};
use super::processes;
use crate::{Error, ErrorKind, Result, fuse, text};

/// Returns once the daemon has finished its work. Without `mountpoint`, it is the mount that the
/// invocation stands in.
pub fn unmount(invocation: &Invocation, mountpoint: Option<&Path>) -> Result<()> {
    let path = invocation.resolve_or_here(mountpoint)?;
    let mount = Mount::require(&path)?;
    if mountpoint.is_some() && path != mount.mountpoint {
        return Err(Error::of(ErrorKind::Invalid, format!("{} is not a mountpoint", text::path(&path)))
            .hint(format!("it lies in the mount at {}", text::path(&mount.mountpoint))));
    }
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    if mount.is_dead() {
        return mounts::clear(invocation, &mount.mountpoint);
    }
    match mount.client.await_exit(|| fuse::unmount(&mount.mountpoint, false)) {
        Err(error) if error.is(Errno::BUSY) => Err(name_users(error, &mount.mountpoint)),
        outcome => outcome,
    }
}

fn name_users(error: Error, mountpoint: &Path) -> Error {
    let users: Vec<String> = processes::inside(mountpoint).iter().map(ToString::to_string).collect();
    let users = if users.is_empty() { "another mount or another user's process".into() } else { users.join(", ") };
    Error { kind: ErrorKind::InUse, ..error }
        .hint(format!("it is still mounted, and in use by {users}; leave the directory or end them, then try again"))
}
