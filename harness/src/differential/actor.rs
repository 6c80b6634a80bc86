//! The users who make the calls.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Stdio};

use everfs_testkit::Sandbox;

use super::call::Repertoire;
use crate::{Result, ensure};

/// The harness's copy in the sandbox, which any user may run.
pub(super) const PROGRAM: &str = "bin/everfs-harness";
/// The owner is in it, but not as the first group, which is the only one that FUSE tells of.
pub(super) const SHARED_GROUP: u32 = 4300;

#[derive(Clone, Copy)]
pub(super) struct User {
    pub name: &'static str,
    pub uid: u32,
    pub gid: u32,
    other_group: u32,
}

pub(super) const ROOT: User = User { name: "root", uid: 0, gid: 0, other_group: 0 };
pub(super) const OWNER: User = User { name: "the owner", uid: 4201, gid: 4201, other_group: SHARED_GROUP };
pub(super) const OTHER: User = User { name: "another user", uid: 4202, gid: 4202, other_group: 4202 };

/// A user's process in one directory. Dropping it ends the process, and so closes its files.
pub(super) struct Actor {
    process: Child,
    seeds: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Actor {
    /// Only root can change to `user`. Anyone else acts in person.
    pub(super) fn start(sandbox: &Sandbox, user: User, dir: &Path, repertoire: Repertoire) -> Result<Self> {
        let mut command = sandbox.command("setpriv");
        if rustix::process::geteuid().is_root() {
            command.args([format!("--reuid={}", user.uid), format!("--regid={}", user.gid)]);
            command.arg(format!("--groups={}", user.other_group));
        }
        command.arg(sandbox.path(PROGRAM)).arg("differential-worker").args(repertoire.flags());
        let mut process = command.current_dir(dir).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let seeds = process.stdin.take().ok_or("the worker has no input")?;
        let answers = BufReader::new(process.stdout.take().ok_or("the worker has no output")?);
        Ok(Self { process, seeds, answers })
    }

    /// Makes the call that follows from `seed`, and returns its result or error as a line.
    pub(super) fn call(&mut self, seed: u64) -> Result<String> {
        writeln!(self.seeds, "{seed}")?;
        let mut answer = String::new();
        ensure!(self.answers.read_line(&mut answer)? > 0, "the worker has ended");
        Ok(answer)
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
