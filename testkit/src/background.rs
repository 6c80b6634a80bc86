//! Programs that run beside a test.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use assert_cmd::assert::Assert;
use rustix::process::Signal;

use crate::process::{Job, await_exit};
use crate::sandbox::Sandbox;
use crate::wait::eventually;

/// A running program whose input stays open until `finish`. Dropping it kills its process group.
#[must_use = "dropping it kills the program"]
pub struct Background<'a> {
    sandbox: &'a Sandbox,
    /// Taken when the program is reaped.
    job: Option<Job>,
}

impl<'a> Background<'a> {
    /// Starts a command that `Sandbox::command` has made.
    #[track_caller]
    pub fn start(sandbox: &'a Sandbox, command: &mut Command) -> Self {
        let job = Job::start(command.stdin(Stdio::piped())).expect("the program starts");
        Self { sandbox, job: Some(job) }
    }

    fn job(&self) -> &Job {
        self.job.as_ref().expect("only `finish` and `drop` take the job")
    }

    /// For a script this is bash, or the program that it ran with `exec`.
    pub fn pid(&self) -> u32 {
        self.job().child.id()
    }

    pub fn is_running(&self) -> bool {
        !await_exit(self.job().pid(), Duration::ZERO)
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.job().pid(), signal).expect("the signal is sent");
    }

    /// Writes a line to the program's input.
    #[track_caller]
    pub fn send(&self, line: &str) {
        let mut input = self.job().child.stdin.as_ref().expect("the input is a pipe");
        writeln!(input, "{line}").expect("the program reads its input");
    }

    /// Waits until the program has printed this line on standard output.
    #[track_caller]
    pub fn await_line(&self, line: &str) {
        let has_printed = || {
            let stdout = self.job().stdout_so_far().expect("the output can be read");
            String::from_utf8_lossy(&stdout).lines().any(|printed| printed == line)
        };
        eventually(&format!("the program prints {line:?}"), || has_printed() || !self.is_running());
        assert!(has_printed(), "the program ended without printing {line:?}");
    }

    /// Closes the program's input and waits for its end.
    #[track_caller]
    #[must_use = "nothing has been asserted yet"]
    pub fn finish(mut self) -> Assert {
        let mut job = self.job.take().expect("only `finish` and `drop` take the job");
        job.child.stdin = None;
        match self.sandbox.finish("the background program", job) {
            Ok(output) => Assert::new(output),
            Err(error) => panic!("{error}"),
        }
    }
}

impl Drop for Background<'_> {
    fn drop(&mut self) {
        let Some(job) = self.job.take() else { return };
        job.kill_group();
        let ended = self.sandbox.finish("the background program", job);
        if std::thread::panicking()
            && let Ok(output) = ended
        {
            eprintln!("a background program said:\n{}", String::from_utf8_lossy(&output.stderr));
        }
    }
}
