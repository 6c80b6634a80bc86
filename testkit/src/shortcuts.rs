//! What a test does in the root of its sandbox. All of it panics on failure.

use std::fs;
use std::path::Path;

use assert_cmd::assert::Assert;
use rustix::process::Pid;
use serde_json::Value;

use crate::background::Background;
use crate::cleanup::kill_mount_processes;
use crate::outcome::Outcome;
use crate::sandbox::Sandbox;
use crate::tree::Tree;

impl Sandbox {
    /// See [`crate::Dir::everfs`].
    #[must_use = "the command has not run yet"]
    pub fn everfs(&self, args: &str) -> assert_cmd::Command {
        self.dir("").everfs(args)
    }

    /// See [`crate::Dir::sh`].
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.dir("").sh(script)
    }

    /// See [`crate::Dir::try_sh`].
    #[track_caller]
    #[must_use = "nothing has been asserted yet"]
    pub fn try_sh(&self, script: &str) -> Assert {
        self.dir("").try_sh(script)
    }

    /// See [`crate::Dir::spawn`].
    #[track_caller]
    pub fn spawn(&self, script: &str) -> Background<'_> {
        self.dir("").spawn(script)
    }

    /// Whether a script succeeds, as a condition to wait for.
    #[track_caller]
    #[must_use = "nothing has been asserted yet"]
    pub fn holds(&self, script: &str) -> bool {
        self.try_sh(script).get_output().status.success()
    }

    #[track_caller]
    pub fn read(&self, file: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(file)).expect("the file can be read")
    }

    #[track_caller]
    pub fn write(&self, file: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        fs::write(self.path(file), content).expect("the file can be written");
    }

    #[track_caller]
    pub fn tree(&self, directory: impl AsRef<Path>) -> Tree {
        Tree::read(&self.path(directory)).expect("the tree can be read")
    }

    /// What `everfs status` says of a directory.
    #[track_caller]
    pub fn status(&self, directory: &str) -> Value {
        self.everfs("-C").args([directory, "status", "--json"]).json().remove(0)
    }

    /// The process number of a mount's daemon.
    #[track_caller]
    pub fn pid(&self, mount: &str) -> i32 {
        self.status(mount)["pid"].as_i64().expect("a daemon serves the mount") as i32
    }

    /// Kills a mount's processes, and waits until they are gone. The mount is left dead.
    #[track_caller]
    pub fn kill(&self, mount: &str) {
        self.kill_daemon(self.pid(mount));
    }

    /// Like `kill`, without a request to the daemon at that moment.
    #[track_caller]
    pub fn kill_daemon(&self, pid: i32) {
        kill_mount_processes(Pid::from_raw(pid).expect("a process number"));
    }

    /// What a mount's daemon has logged.
    #[track_caller]
    pub fn daemon_log(&self, mount: &str) -> String {
        self.read(self.status(mount)["log"].as_str().expect("the status names a log"))
    }

    /// The most memory that a mount's daemon has held, in bytes.
    #[track_caller]
    pub fn peak_memory(&self, mount: &str) -> u64 {
        let status = self.read(format!("/proc/{}/status", self.pid(mount)));
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("the kernel reports a peak");
        peak.trim_end_matches("kB").trim().parse::<u64>().expect("a number of kilobytes") * 1024
    }
}
