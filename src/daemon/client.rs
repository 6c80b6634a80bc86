//! A command's end of the control socket.

use std::io::{BufReader, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::{self, DaemonRequest, DaemonStatus, Mode, Payload, Upgraded};
use super::socket;
use crate::os::probe;
use crate::os::processes::ProcessId;
use crate::{Error, ErrorKind, Result, text};

/// How often a request is sent again after the daemon has hung up on it.
const ATTEMPTS: usize = 100;
/// How long an impatient client waits for a daemon that may only be busy.
const PATIENCE: Duration = Duration::from_secs(8);
/// How often it looks whether the daemon has been suspended, in which case waiting is no use.
const LOOK_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub socket: PathBuf,
    /// How long to wait for an answer, if not for ever.
    patience: Option<Duration>,
}

/// A connection on which a daemon says how it has ended.
pub(crate) struct ExitWatch(BufReader<UnixStream>);

impl ExitWatch {
    /// Whether the daemon finishes, or goes, within `patience`.
    pub(crate) fn has_spoken(&self, patience: Duration) -> bool {
        !self.0.buffer().is_empty() || probe::is_readable(self.0.get_ref(), patience)
    }

    /// How finishing went, or `None` if the daemon has gone without a word. Returns once it has gone.
    pub(crate) fn outcome(mut self) -> Option<Result<()>> {
        let _ = self.0.get_ref().set_read_timeout(Some(PATIENCE));
        let outcome = protocol::receive(&mut self.0).unwrap_or_else(|error| Some(Err(error)));
        let _ = self.0.read_to_end(&mut Vec::new());
        outcome
    }
}

impl Client {
    pub(crate) fn new(socket: PathBuf) -> Self {
        Self { socket, patience: None }
    }

    /// The same client, whose requests fail with ETIMEDOUT unless the daemon answers within seconds.
    pub(crate) fn impatient(&self) -> Self {
        Self { patience: Some(PATIENCE), ..self.clone() }
    }

    /// Call it before a request that would wait for ever. Giving up on that one afterwards would
    /// not keep the daemon from carrying it out later.
    pub(crate) fn refuse_suspended(&self) -> Result<()> {
        let Some(pid) = ProcessId::of_daemon(&self.socket).filter(|pid| pid.is_stopped()) else { return Ok(()) };
        std::thread::sleep(LOOK_EVERY);
        if pid.is_stopped() { Err(suspended(pid)) } else { Ok(()) }
    }

    pub(crate) fn mode(&self) -> Result<Mode> {
        self.call(&DaemonRequest::Mode)
    }

    /// `Details` is the status type of this kind of mount.
    pub(crate) fn status<Details: DeserializeOwned>(&self) -> Result<DaemonStatus<Details>> {
        self.call(&DaemonRequest::Status)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.call(&DaemonRequest::Sync)
    }

    /// Without `binary`, the daemon runs what is now at the path that it was started from.
    pub(crate) fn upgrade(&self, binary: Option<PathBuf>) -> Result<Upgraded> {
        self.call(&DaemonRequest::Upgrade(binary.unwrap_or_default()))
    }

    /// A request that only one kind of mount knows.
    pub(crate) fn service<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        self.call(&DaemonRequest::Service(Payload::of(request)?))
    }

    /// Call it before unmounting. `None` for a released daemon that has lost its runtime directory:
    /// it cannot be reached, and finishes unwatched.
    pub(crate) fn watch_exit(&self) -> Result<Option<ExitWatch>> {
        if !self.socket.exists() && self.connect().is_err() {
            return Ok(None);
        }
        let ((), stream) = self.begin(&DaemonRequest::AwaitExit)?;
        Ok(Some(ExitWatch(stream)))
    }

    /// Whether the daemon is in this process's pid namespace, or in one inside it.
    pub(crate) fn can_see_daemon(&self) -> Result<bool> {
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
            self.await_answer(&stream)?;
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

    fn await_answer(&self, stream: &UnixStream) -> Result<()> {
        let Some(patience) = self.patience else { return Ok(()) };
        let start = Instant::now();
        while !probe::is_readable(stream, LOOK_EVERY) {
            let daemon = ProcessId::of_daemon(&self.socket);
            let error = match daemon {
                Some(pid) if pid.is_stopped() => suspended(pid),
                _ if start.elapsed() < patience => continue,
                Some(pid) => {
                    Error::of(ErrorKind::Daemon, format!("the daemon of this mount, pid {pid}, is busy or stuck")).hint(
                        format!("try again later; if it stays so, `kill -9 {pid}` has it replaced, and loses nothing"),
                    )
                }
                None => self.no_answer(),
            };
            return Err(Error { errno: Some(Errno::TIMEDOUT.raw_os_error()), ..error });
        }
        Ok(())
    }

    fn no_answer(&self) -> Error {
        let log = text::path(&self.socket.with_extension("log"));
        Error::of(ErrorKind::Daemon, "the daemon of this mount does not answer")
            .hint(format!("run `everfs unmount`, and mount it again; its log is {log}"))
    }
}

fn suspended(pid: ProcessId) -> Error {
    Error::of(ErrorKind::Daemon, format!("the daemon of this mount, pid {pid}, has been suspended"))
        .hint(format!("`kill -CONT {pid}` lets it go on"))
}
