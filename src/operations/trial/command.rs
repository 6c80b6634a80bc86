//! Runs the user's command in a copy, and passes signals on to it.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use rustix::io::Errno;

use crate::operations::invocation::{Invocation, Notice};
use crate::os::cover::cover;
use crate::os::processes::ProcessId;
use crate::os::sys;
use crate::{Context, Error, Result};

/// The signals that ask a command to end.
const ENDING: [Signal; 4] = [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGHUP];

/// What the command's standard streams are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Streams {
    Inherited,
    /// It has no input, and prints only to standard error.
    Aside,
}

pub(super) struct CopyCommand<'a> {
    pub words: &'a [OsString],
    pub streams: Streams,
    /// Where the copy is mounted.
    pub copy: &'a Path,
    /// Where else it is to appear for the command.
    pub places: &'a [PathBuf],
    pub workdir: &'a Path,
}

pub(super) struct Ended {
    /// As a shell would give it.
    pub status: i32,
    /// The signal by which this process was asked to end meanwhile.
    pub interruption: Option<Signal>,
}

fn awaited_signals() -> SigSet {
    ENDING.into_iter().chain([Signal::SIGCHLD]).collect()
}

/// From here on, a signal to end is passed to the command, or keeps the next one from starting.
pub(super) fn hold_signals() -> Result<()> {
    Ok(awaited_signals().thread_block()?)
}

/// A signal to end that has come while none was awaited.
fn held_signal() -> Result<Option<Signal>> {
    let signals = SignalFd::with_flags(&SigSet::from_iter(ENDING), SfdFlags::SFD_NONBLOCK)?;
    Ok(signals.read_signal()?.and_then(|held| Signal::try_from(held.ssi_signo as i32).ok()))
}

impl CopyCommand<'_> {
    /// Call [`hold_signals`] first. No thread may exist.
    pub(super) fn run(&self, invocation: &Invocation) -> Result<Ended> {
        if let Some(signal) = held_signal()? {
            return Ok(Ended { status: 128 + signal as i32, interruption: Some(signal) });
        }
        let signals = SignalFd::with_flags(&awaited_signals(), SfdFlags::SFD_CLOEXEC)?;
        let Some(child) = sys::fork()? else {
            let error = self.become_command();
            let status = if error.is(Errno::NOENT) { 127 } else { 126 };
            invocation.notify(Notice::CommandNotStarted(error));
            std::process::exit(status);
        };
        let mut interruption = None;
        let status = loop {
            match waitpid(child, Some(WaitPidFlag::WNOHANG))? {
                WaitStatus::Exited(_, status) => break status,
                WaitStatus::Signaled(_, signal, _) => break 128 + signal as i32,
                _ => {}
            }
            let Some(received) = signals.read_signal()? else { continue };
            let signal = Signal::try_from(received.ssi_signo as i32)?;
            if signal == Signal::SIGCHLD {
                continue;
            }
            interruption = Some(signal);
            // A key that is pressed at the terminal signals the command too.
            if received.ssi_code != nix::libc::SI_KERNEL || signal == Signal::SIGHUP {
                pass_on(signal, child);
            }
        };
        // A command that catches Ctrl-C can end before this process has heard of it.
        Ok(Ended { status, interruption: interruption.or(held_signal()?) })
    }

    /// Returns only if that fails.
    fn become_command(&self) -> Error {
        let Some((program, arguments)) = self.words.split_first() else { return Error::new("there is no command") };
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.workdir).env("PWD", self.workdir);
        let mut prepare = || -> Result<()> {
            // The copy goes with the parent, so the command could only fail from then on.
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            if !self.places.is_empty() {
                cover(self.places, self.copy)?;
            }
            if self.streams == Streams::Aside {
                command.stdin(Stdio::null()).stdout(std::io::stderr().as_fd().try_clone_to_owned()?);
            }
            Ok(awaited_signals().thread_unblock()?)
        };
        let failure: Result<()> = prepare().and_then(|()| Err(command.exec().into()));
        failure.cannot("run", program.as_ref()).err().unwrap_or_else(|| Error::new("the command was not run"))
    }
}

/// Signals the command with all its descendants.
fn pass_on(signal: Signal, command: Pid) {
    let mut family = vec![command];
    let mut listed = 0;
    while let Some(&parent) = family.get(listed) {
        family.extend(children_of(parent));
        listed += 1;
    }
    for pid in family {
        let _ = kill(pid, signal);
    }
}

fn children_of(parent: Pid) -> Vec<Pid> {
    let mut children = Vec::new();
    for thread in ProcessId(parent.as_raw() as u32).file("task").read_dir().into_iter().flatten().flatten() {
        let list = std::fs::read_to_string(thread.path().join("children")).unwrap_or_default();
        children.extend(list.split_whitespace().filter_map(|pid| pid.parse().ok()).map(Pid::from_raw));
    }
    children
}
