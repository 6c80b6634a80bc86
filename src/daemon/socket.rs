//! Where a daemon's control socket is.
//!
//! A mount names its socket in the kernel's mount table, so a command finds the daemon whatever
//! its own environment is. The daemon also listens under an abstract name, which is made from that
//! path and needs no directory.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::os::paths;
use crate::{Context, Error, Result, fuse, text};

/// The log is rotated when it is opened, once it is longer than this.
const MAX_LOG: u64 = 1 << 20;

/// The socket for a mount at `mountpoint`. Its log and pid file lie beside it.
pub(crate) fn socket_path(mountpoint: &Path) -> Result<PathBuf> {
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

/// The file that is locked while a mount of `dir` is being made.
pub(crate) fn turn_path(dir: &Path) -> Result<PathBuf> {
    Ok(runtime_dir()?.join(format!("{}.turn", paths::label(dir))))
}

fn runtime_dir() -> Result<PathBuf> {
    let dir = match std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
        Some(runtime) if runtime.is_absolute() && is_ours(&runtime) => runtime.join("everfs"),
        _ => PathBuf::from(format!("/tmp/everfs-{}", rustix::process::geteuid().as_raw())),
    };
    make_private(&dir)?;
    Ok(dir)
}

fn is_ours(dir: &Path) -> bool {
    dir.symlink_metadata().is_ok_and(|meta| meta.is_dir() && meta.uid() == rustix::process::geteuid().as_raw())
}

/// It makes no parent: a runtime directory is the system's to make.
fn make_private(dir: &Path) -> Result<()> {
    if let Err(error) = DirBuilder::new().mode(0o700).create(dir)
        && error.kind() != io::ErrorKind::AlreadyExists
    {
        return Err(error).cannot("create", dir);
    }
    if !is_ours(dir) || dir.metadata()?.mode() & 0o077 != 0 {
        return Err(Error::new(format!("{} is not a private directory of this user", text::path(dir)))
            .hint("remove it, or set XDG_RUNTIME_DIR"));
    }
    Ok(())
}

pub(super) fn write_pid_file(socket: &Path) -> Result<()> {
    make_private(socket.parent().unwrap_or(socket))?;
    let path = socket.with_extension("pid");
    std::fs::write(&path, format!("{}\n", std::process::id())).cannot("write", &path)
}

pub(crate) fn open_log(socket: &Path) -> Result<File> {
    let path = socket.with_extension("log");
    if path.metadata().is_ok_and(|log| log.len() > MAX_LOG) {
        std::fs::rename(&path, path.with_extension("old.log")).cannot("rotate", &path)?;
    }
    File::options().create(true).append(true).open(&path).cannot("open", &path)
}

/// From now on, all that this process writes to its standard streams goes to `log`.
pub(crate) fn log_to(log: &File) -> Result<()> {
    rustix::stdio::dup2_stdout(log)?;
    Ok(rustix::stdio::dup2_stderr(log)?)
}

pub(super) fn listen(socket: &Path) -> Result<UnixListener> {
    let _ = std::fs::remove_file(socket);
    by_short_path(socket, UnixListener::bind).cannot("listen on", socket)
}

fn abstract_name(socket: &Path) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("everfs-{}", blake3::hash(socket.as_os_str().as_bytes())))
}

/// A daemon that is just ending may have the name for some seconds yet.
pub(super) fn listen_without_directory(socket: &Path) -> io::Result<UnixListener> {
    let name = abstract_name(socket)?;
    let mut pause = Duration::from_millis(1);
    loop {
        match UnixListener::bind_addr(&name) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && pause < Duration::from_secs(60) => {
                std::thread::sleep(pause);
                pause *= 2;
            }
            bound => return bound,
        }
    }
}

pub(super) fn connect(socket: &Path) -> io::Result<UnixStream> {
    match by_short_path(socket, UnixStream::connect) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => connect_without_directory(socket),
        connected => connected,
    }
}

fn connect_without_directory(socket: &Path) -> io::Result<UnixStream> {
    let name = abstract_name(socket)?;
    let mut connected = UnixStream::connect_addr(&name);
    // The name is gone for a moment during an upgrade or a restart.
    for _ in 0..20 {
        if connected.is_ok() {
            break;
        }
        std::thread::sleep(Duration::from_millis(50));
        connected = UnixStream::connect_addr(&name);
    }
    let stream = connected?;
    // Anyone can take an abstract name, so only this user's own daemon is believed.
    if rustix::net::sockopt::socket_peercred(&stream)?.uid != rustix::process::geteuid() {
        return Err(rustix::io::Errno::ACCESS.into());
    }
    Ok(stream)
}

/// Socket addresses hold only 108 bytes, so reach the socket through its directory.
fn by_short_path<T>(socket: &Path, open: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let dir = File::open(socket.parent().unwrap_or(socket))?;
    open(paths::of_fd(&dir).join(socket.file_name().unwrap_or_default()))
}
