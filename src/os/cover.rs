//! Shows one directory at the path of another, to this process and its children alone.

use std::io;
use std::path::{Path, PathBuf};

use nix::libc::{CLONE_NEWNS, CLONE_NEWUSER};
use rustix::mount::MountPropagationFlags;

use super::sys;

/// Makes `copy` appear at each of `places`. The process must have one thread. After a failure it may
/// be left with no identity, so try it in a child first.
pub(crate) fn cover(places: &[PathBuf], copy: &Path) -> io::Result<()> {
    if sys::unshare(CLONE_NEWNS).is_err() {
        enter_user_namespace()?;
    }
    // Mounts and unmounts still come in from outside, and none goes out.
    rustix::mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
    for place in places {
        rustix::mount::mount_bind(copy, place)?;
    }
    Ok(())
}

/// The user stays who they are, and the right to mount ends with the next `exec`.
fn enter_user_namespace() -> io::Result<()> {
    let uid = rustix::process::geteuid().as_raw();
    let gid = rustix::process::getegid().as_raw();
    sys::unshare(CLONE_NEWUSER | CLONE_NEWNS)?;
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
}
