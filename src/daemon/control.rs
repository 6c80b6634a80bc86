//! The control socket: one JSON request and one JSON reply for each connection.
//!
//! A mount names its socket in the kernel's mount table, so a command finds the daemon whatever
//! its own environment is.

use std::fs::{DirBuilder, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::os::paths;
use crate::{Context, Error, Result, text};

const MAX_MESSAGE: u64 = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Mode,
    Status,
    Sync,
    /// An empty path means the binary that the daemon was last started from.
    Upgrade(#[serde(with = "text::any_path")] PathBuf),
    /// Answered twice: at once, and when the daemon has finished after an unmount.
    AwaitExit,
    Service(Value),
}

/// The socket for a mount at `mountpoint`. Its log and pid file lie beside it.
pub fn socket_path(mountpoint: &Path) -> Result<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    let ours = |dir: &Path| dir.symlink_metadata().is_ok_and(|meta| meta.is_dir() && meta.uid() == uid);
    let dir = match std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
        Some(runtime) if runtime.is_absolute() && ours(&runtime) => runtime.join("everfs"),
        _ => PathBuf::from(format!("/tmp/everfs-{uid}")),
    };
    DirBuilder::new().mode(0o700).recursive(true).create(&dir).cannot("create", &dir)?;
    if !ours(&dir) || dir.metadata()?.mode() & 0o077 != 0 {
        return Err(Error::new(format!("{} is not a private directory of this user", text::path(&dir)))
            .hint("remove it, or set XDG_RUNTIME_DIR"));
    }
    // A mount whose parent was renamed still has the socket of its old path.
    let (mounts, mut hash) = (crate::fuse::mounts()?, blake3::hash(mountpoint.as_os_str().as_bytes()));
    loop {
        let socket = dir.join(format!("{}.sock", &hash.to_hex()[..16]));
        if !mounts.iter().any(|mount| mount.source == socket) {
            return Ok(socket);
        }
        hash = blake3::hash(hash.as_bytes());
    }
}

/// For a command that is newer than its daemon.
pub(super) fn unknown_command() -> Error {
    Error::new("the running daemon does not know this command").hint("run `everfs upgrade`")
}

/// Reads a request that only one kind of mount knows.
pub fn parse<T: DeserializeOwned>(request: Value) -> Result<T> {
    serde_json::from_value(request).map_err(|_| unknown_command())
}

/// Socket addresses hold only 108 bytes, so reach the socket through its directory.
fn by_short_path<T>(socket: &Path, open: fn(PathBuf) -> std::io::Result<T>) -> std::io::Result<T> {
    let dir = File::open(socket.parent().unwrap_or(socket))?;
    open(paths::of_fd(&dir).join(socket.file_name().unwrap_or_default()))
}

pub(super) fn listen(socket: &Path) -> Result<UnixListener> {
    let _ = std::fs::remove_file(socket);
    by_short_path(socket, UnixListener::bind).cannot("listen on", socket)
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(stream.write_all(&line)?)
}

/// `None` when the other side hung up first.
pub(super) fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = Vec::new();
    match stream.take(MAX_MESSAGE).read_until(b'\n', &mut line) {
        Ok(1..) => Ok(Some(serde_json::from_slice(&line)?)),
        _ => Ok(None),
    }
}

/// A command's end of the socket.
#[derive(Clone, Debug)]
pub struct Client {
    pub socket: PathBuf,
}

impl Client {
    pub fn call(&self, request: &Request) -> Result<Value> {
        self.begin(request).map(|(reply, _)| reply)
    }

    /// A request that only one kind of mount knows.
    pub fn service<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        Ok(serde_json::from_value(self.call(&Request::Service(serde_json::to_value(request)?))?)?)
    }

    /// Runs `unmount`, then waits until the daemon has finished its pending work and gone.
    pub fn await_exit(&self, unmount: impl FnOnce() -> Result<()>) -> Result<()> {
        // Logging out can remove the socket from under a daemon, which then finishes unwatched.
        if self.socket.try_exists().is_ok_and(|exists| !exists) {
            return unmount();
        }
        let (_, mut stream) = self.begin(&Request::AwaitExit)?;
        unmount()?;
        let outcome: Option<Result<Value>> = receive(&mut stream)?;
        let _ = stream.read_to_end(&mut Vec::new());
        outcome.ok_or_else(|| self.died())?.map(drop)
    }

    fn begin(&self, request: &Request) -> Result<(Value, BufReader<UnixStream>)> {
        // A hot upgrade hangs up on requests that it has not begun, so asking again is safe.
        for _ in 0..100 {
            let stream =
                by_short_path(&self.socket, UnixStream::connect).map_err(|error| {
                    match Errno::from_io_error(&error) {
                        Some(Errno::ACCESS) => Error::new("this mount belongs to another user"),
                        _ => self.died(),
                    }
                })?;
            let _ = send(&stream, request);
            let mut stream = BufReader::new(stream);
            if let Some(reply) = receive::<Result<Value>>(&mut stream)? {
                return Ok((reply?, stream));
            }
        }
        Err(self.died())
    }

    fn died(&self) -> Error {
        Error::new("the daemon of this mount does not answer").hint(format!(
            "run `everfs unmount`, and mount it again; its log is {}",
            text::path(&self.socket.with_extension("log"))
        ))
    }
}
