//! A command's end of the control socket.

use std::io::{BufReader, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::{self, DaemonRequest, DaemonStatus, Mode, Payload, Upgraded};
use super::socket;
use crate::{Error, ErrorKind, Result, text};

/// How often a request is sent again after the daemon has hung up on it.
const ATTEMPTS: usize = 100;

#[derive(Clone, Debug)]
pub struct Client {
    pub socket: PathBuf,
}

impl Client {
    pub fn mode(&self) -> Result<Mode> {
        self.call(&DaemonRequest::Mode)
    }

    /// `Details` is the status type of this kind of mount.
    pub fn status<Details: DeserializeOwned>(&self) -> Result<DaemonStatus<Details>> {
        self.call(&DaemonRequest::Status)
    }

    pub fn sync(&self) -> Result<()> {
        self.call(&DaemonRequest::Sync)
    }

    /// Without `binary`, the daemon runs what is now at the path that it was started from.
    pub fn upgrade(&self, binary: Option<PathBuf>) -> Result<Upgraded> {
        self.call(&DaemonRequest::Upgrade(binary.unwrap_or_default()))
    }

    /// A request that only one kind of mount knows.
    pub fn service<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        self.call(&DaemonRequest::Service(Payload::of(request)?))
    }

    /// Runs `unmount`, then waits until the daemon has finished its pending work and gone.
    pub fn await_exit(&self, unmount: impl FnOnce() -> Result<()>) -> Result<()> {
        // A released daemon that has lost its runtime directory cannot be reached, and finishes unwatched.
        if !self.socket.exists() && self.connect().is_err() {
            return unmount();
        }
        let ((), mut stream) = self.begin(&DaemonRequest::AwaitExit)?;
        unmount()?;
        let outcome: Option<Result<()>> = protocol::receive(&mut stream)?;
        let _ = stream.read_to_end(&mut Vec::new());
        outcome.ok_or_else(|| self.no_answer())?
    }

    /// Whether the daemon is in this process's pid namespace, or in one inside it.
    pub fn can_see_daemon(&self) -> Result<bool> {
        Ok(crate::os::sys::peer_of(&self.connect()?)?.pid != 0)
    }

    fn call<T: DeserializeOwned>(&self, request: &DaemonRequest) -> Result<T> {
        let (reply, _stream) = self.begin(request)?;
        Ok(reply)
    }

    /// Returns the first reply, and the stream on which more may come.
    fn begin<T: DeserializeOwned>(&self, request: &DaemonRequest) -> Result<(T, BufReader<UnixStream>)> {
        // A hot upgrade hangs up on requests that it has not begun, so asking again is safe.
        for _ in 0..ATTEMPTS {
            let stream = self.connect()?;
            let _ = protocol::send(&stream, request);
            let mut stream = BufReader::new(stream);
            if let Some(reply) = protocol::receive::<Result<T>>(&mut stream)? {
                return Ok((reply?, stream));
            }
        }
        Err(self.no_answer())
    }

    fn connect(&self) -> Result<UnixStream> {
        socket::connect(&self.socket).map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::ACCESS) => protocol::another_users_mount(),
            _ => self.no_answer(),
        })
    }

    fn no_answer(&self) -> Error {
        let log = text::path(&self.socket.with_extension("log"));
        Error::of(ErrorKind::Daemon, "the daemon of this mount does not answer")
            .hint(format!("run `everfs unmount`, and mount it again; its log is {log}"))
    }
}
