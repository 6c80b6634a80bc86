//! Touching a mount whose daemon may never answer.
//!
//! Once a daemon has read a request, nothing ends the caller's wait, not even SIGKILL. A thread that
//! waited so would keep its whole process from exiting. A child process can be left behind.

use std::fs::File;
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::event::{PollFd, PollFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sys;

/// What `work` returns, unless that takes longer than `patience`. Its effects on this process's
/// memory are lost. A process that cannot fork, as one with threads, does the work itself.
pub(crate) fn within<T: Serialize + DeserializeOwned>(patience: Duration, work: impl FnOnce() -> T) -> Option<T> {
    let Ok((reader, writer)) = std::io::pipe() else { return Some(work()) };
    let child = match sys::fork() {
        Ok(Some(child)) => child,
        Ok(None) => answer(writer, work),
        Err(_) => return Some(work()),
    };
    drop(writer);
    let Some(said) = read_all(reader, Instant::now() + patience) else {
        abandon(child);
        return None;
    };
    let _ = waitpid(child, None);
    serde_json::from_slice(&said).ok()
}

/// Whether there is something to read within `patience`, if only the end.
pub(crate) fn is_readable(source: impl AsFd, patience: Duration) -> bool {
    let timeout = patience.try_into().ok();
    let poll = || rustix::event::poll(&mut [PollFd::new(&source, PollFlags::IN)], timeout.as_ref());
    rustix::io::retry_on_intr(poll) != Ok(0)
}

fn answer<T: Serialize>(mut parent: PipeWriter, work: impl FnOnce() -> T) -> ! {
    // Whoever reads the command's output must not wait for this process.
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdin(&null);
        let _ = rustix::stdio::dup2_stdout(&null);
        let _ = rustix::stdio::dup2_stderr(&null);
    }
    if let Ok(said) = serde_json::to_vec(&work()) {
        let _ = parent.write_all(&said);
    }
    std::process::exit(0)
}

fn read_all(mut reader: PipeReader, deadline: Instant) -> Option<Vec<u8>> {
    let mut said = Vec::new();
    let mut buffer = [0; 4096];
    while is_readable(&reader, deadline.saturating_duration_since(Instant::now())) {
        match reader.read(&mut buffer).ok()? {
            0 => return Some(said),
            length => said.extend_from_slice(&buffer[..length]),
        }
    }
    None
}

/// It usually goes at once, and is then not taken for a user of the mount.
fn abandon(child: Pid) {
    let _ = kill(child, Signal::SIGKILL);
    for _ in 0..20 {
        if waitpid(child, Some(WaitPidFlag::WNOHANG)) != Ok(WaitStatus::StillAlive) {
            return;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
