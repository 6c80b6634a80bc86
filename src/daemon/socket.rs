//! Where a daemon's control socket is.
//!
//! A mount names its socket in the kernel's mount table, so a command finds the daemon whatever
//! its own environment is.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use crate::os::paths;
use crate::{Context, Error, Result, fuse, text};

/// The socket for a mount at `mountpoint`. Its log and pid file lie beside it.
pub fn socket_path(mountpoint: &Path) -> Result<PathBuf> {
    let dir = runtime_dir()?;
    let mounts = fuse::mounts()?;
    let mut hash = blake3::hash(mountpoint.as_os_str().as_bytes());
    loop {
        let socket = dir.join(format!("{}.sock", &hash.to_hex()[..16]));
        // A mount whose parent was renamed still has the socket of its old path.
        if !mounts.iter().any(|mount| mount.source == socket) {
            return Ok(socket);
        }
        hash = blake3::hash(hash.as_bytes());
    }
}

fn runtime_dir() -> Result<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    let is_ours = |dir: &Path| dir.symlink_metadata().is_ok_and(|meta| meta.is_dir() && meta.uid() == uid);
    let dir = match std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
        Some(runtime) if runtime.is_absolute() && is_ours(&runtime) => runtime.join("everfs"),
        _ => PathBuf::from(format!("/tmp/everfs-{uid}")),
    };
    DirBuilder::new().mode(0o700).recursive(true).create(&dir).cannot("create", &dir)?;
    if !is_ours(&dir) || dir.metadata()?.mode() & 0o077 != 0 {
        return Err(Error::new(format!("{} is not a private directory of this user", text::path(&dir)))
            .hint("remove it, or set XDG_RUNTIME_DIR"));
    }
    Ok(dir)
}

pub(super) fn listen(socket: &Path) -> Result<UnixListener> {
    let _ = std::fs::remove_file(socket);
    by_short_path(socket, UnixListener::bind).cannot("listen on", socket)
}

pub(super) fn connect(socket: &Path) -> io::Result<UnixStream> {
    by_short_path(socket, UnixStream::connect)
}

/// Socket addresses hold only 108 bytes, so reach the socket through its directory.
fn by_short_path<T>(socket: &Path, open: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let dir = File::open(socket.parent().unwrap_or(socket))?;
    open(paths::of_fd(&dir).join(socket.file_name().unwrap_or_default()))
}
