//! Running `everfs` and scripts for a test, in some directory of a sandbox.

use std::path::{Path, PathBuf};
use std::process::Command;

use assert_cmd::assert::Assert;

use crate::background::Background;
use crate::sandbox::Sandbox;

/// A working directory. Each command enters it anew, so it sees a mount that has been made there since.
pub struct Dir<'a> {
    sandbox: &'a Sandbox,
    path: PathBuf,
}

impl Sandbox {
    pub fn dir(&self, relative: impl AsRef<Path>) -> Dir<'_> {
        // Without a slash at the end, which would show in `$PWD`.
        Dir { sandbox: self, path: self.path(relative).components().collect() }
    }
}

impl<'a> Dir<'a> {
    /// `everfs` with these space-separated arguments. One that holds a space is added with `.arg()`.
    #[must_use = "the command has not run yet"]
    pub fn everfs(&self, args: &str) -> assert_cmd::Command {
        let mut command = assert_cmd::Command::from_std(self.here(self.sandbox.command("everfs")));
        command.args(args.split_whitespace()).timeout(self.sandbox.time_left());
        command
    }

    /// The standard output of a bash script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut command = self.here(self.sandbox.script(script));
        match self.sandbox.output("the script", &mut command) {
            Ok(stdout) => String::from_utf8_lossy(&stdout).into_owned(),
            Err(error) => panic!("{script}\n--- {error}"),
        }
    }

    /// Runs a bash script up to its first failure, and leaves the verdict to the caller.
    #[track_caller]
    #[must_use = "nothing has been asserted yet"]
    pub fn try_sh(&self, script: &str) -> Assert {
        let mut command = self.here(self.sandbox.quiet_script(script));
        match self.sandbox.run("the script", &mut command) {
            Ok(output) => Assert::new(output).append_context("script", script.to_owned()),
            Err(error) => panic!("{script}\n--- {error}"),
        }
    }

    /// Starts a bash script in the background.
    #[track_caller]
    pub fn spawn(&self, script: &str) -> Background<'a> {
        Background::start(self.sandbox, &mut self.here(self.sandbox.script(script)))
    }

    fn here(&self, mut command: Command) -> Command {
        command.current_dir(&self.path).env("PWD", &self.path);
        command
    }
}
