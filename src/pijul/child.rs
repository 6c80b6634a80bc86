//! The parent's side of a worker: starting it, waiting for it, and giving up on it.

use std::io::{self, BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::job::{Job, JobReport};
use super::stall::StallWatch;
use super::worker::{self, WORKER_COMMAND, WorkerMessage};
use crate::{Context, Error, Result};

/// A process that is stuck in a failing disk does not die even when killed.
const DEATH_WAIT: Duration = Duration::from_secs(2);

/// Dropping it kills the worker, which the repository takes as it does a crash.
pub(super) struct WorkerProcess {
    child: Child,
    socket: UnixStream,
    messages: Receiver<WorkerMessage>,
    /// The kernel kills the worker when the thread that started it ends, so that has one of its own.
    minder: Option<JoinHandle<()>>,
    watch: StallWatch,
}

impl WorkerProcess {
    /// The worker has the calling thread's priority.
    pub(super) fn start() -> Result<Self> {
        Self::try_to_start().context(|| "cannot start Pijul's worker")
    }

    fn try_to_start() -> Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        let read_end = socket.try_clone()?;
        let (started, child) = mpsc::channel();
        let (sender, messages) = mpsc::channel();
        let minder = crate::spawn("pijul-minder", move || {
            let _ = started.send(spawn(theirs.into()));
            relay(read_end, &sender);
        })?;
        let child = child.recv().map_err(|_| Error::new("its thread has ended"))??;
        let watch = StallWatch::new(child.id());
        Ok(Self { child, socket, messages, minder: Some(minder), watch })
    }

    pub(super) fn give(&mut self, job: &Job) {
        self.watch.reset();
        // If the worker has died, waiting for it says how.
        let _ = worker::send(&self.socket, job);
    }

    /// `None` if the job is still going on after `patience`.
    pub(super) fn wait(&mut self, patience: Duration) -> Result<Option<JobReport>> {
        match self.messages.recv_timeout(patience) {
            Ok(WorkerMessage::Finished(outcome)) => return outcome.map(Some),
            Ok(WorkerMessage::Pulse) => self.watch.reset(),
            Err(RecvTimeoutError::Timeout) => self.watch.check()?,
            Err(RecvTimeoutError::Disconnected) => return Err(death(self.await_death())),
        }
        Ok(None)
    }

    fn await_death(&mut self) -> Option<ExitStatus> {
        let start = Instant::now();
        while start.elapsed() < DEATH_WAIT {
            if let Some(status) = self.child.try_wait().ok()? {
                return Some(status);
            }
            std::thread::sleep(Duration::from_micros(500));
        }
        None
    }
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.await_death();
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        if let Some(minder) = self.minder.take() {
            let _ = minder.join();
        }
    }
}

fn spawn(socket: OwnedFd) -> io::Result<Child> {
    // This is the running binary, even when its file has been replaced or deleted.
    Command::new("/proc/self/exe")
        .arg0("everfs")
        .args([WORKER_COMMAND, &std::process::id().to_string()])
        .env("EVERFS_LOG", "warn")
        .current_dir("/")
        .stdin(socket.try_clone()?)
        .stdout(Stdio::null())
        .stderr(socket)
        .spawn()
}

fn relay(socket: UnixStream, messages: &Sender<WorkerMessage>) {
    for line in BufReader::new(socket).split(b'\n').map_while(io::Result::ok) {
        if let Ok(message) = serde_json::from_slice(&line) {
            let _ = messages.send(message);
        } else if !line.is_empty() {
            tracing::warn!("Pijul's worker: {}", String::from_utf8_lossy(&line));
        }
    }
}

fn death(status: Option<ExitStatus>) -> Error {
    let signal = status.and_then(|status| status.signal()).and_then(|number| Signal::try_from(number).ok());
    match signal {
        Some(signal) => Error::new(format!("Pijul failed: its worker was ended by {signal}")),
        None => Error::new("Pijul failed: its worker has ended; the log says why"),
    }
}
