//! Starting programs, waiting for them and ending them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Output};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, PidfdFlags, Signal};

/// The search path, with the tools that the set-up script builds in front.
pub fn search_path() -> String {
    let default = std::env::home_dir().unwrap_or_default().join(".cache/everfs-tools");
    let tools = std::env::var_os("EVERFS_TOOLS").map_or(default, PathBuf::from);
    format!("{}/bin:{}:/usr/sbin:/sbin", tools.display(), std::env::var("PATH").unwrap_or_default())
}

/// Runs a helper program that touches no mount, and so needs no deadline.
pub fn check(command: &mut Command) -> io::Result<()> {
    let name = command.get_program().to_owned();
    command.env("PATH", search_path());
    let output = command.output().map_err(|error| io::Error::other(format!("cannot run {name:?}: {error}")))?;
    if !output.status.success() {
        return Err(io::Error::other(format!("{name:?} failed: {}", String::from_utf8_lossy(&output.stderr))));
    }
    Ok(())
}

/// Whether the process has ended within `timeout`. It is not reaped.
pub(crate) fn await_exit(pid: Pid, timeout: Duration) -> bool {
    let Ok(process) = rustix::process::pidfd_open(pid, PidfdFlags::empty()) else { return true };
    let timeout = timeout.try_into().ok();
    let poll = || rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], timeout.as_ref());
    rustix::io::retry_on_intr(poll) == Ok(1)
}

/// A program in a process group of its own.
pub(crate) struct Job {
    pub(crate) child: Child,
    // Files, not pipes: a process left in the background must not hold up whoever reads them.
    stdout: File,
    stderr: File,
}

impl Job {
    pub(crate) fn start(command: &mut Command) -> io::Result<Self> {
        let stdout = tempfile::tempfile()?;
        let stderr = tempfile::tempfile()?;
        let child = command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?).process_group(0).spawn()?;
        Ok(Self { child, stdout, stderr })
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Only before the program is reaped is its group's number sure to be its own.
    pub(crate) fn kill_group(&self) {
        let _ = rustix::process::kill_process_group(self.pid(), Signal::KILL);
    }

    pub(crate) fn stdout_so_far(&self) -> io::Result<Vec<u8>> {
        written_to(&self.stdout)
    }

    pub(crate) fn reap(mut self) -> io::Result<Output> {
        let status = self.child.wait()?;
        Ok(Output { status, stdout: written_to(&self.stdout)?, stderr: written_to(&self.stderr)? })
    }
}

/// Leaves the file's offset alone, which the writer shares.
fn written_to(file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}
