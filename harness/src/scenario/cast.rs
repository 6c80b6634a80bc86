//! The programs that go on working while a scenario plays. Their roles are in cast.py, and their cues in prelude.sh.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};

use rustix::fs::{CWD, FileType, Mode};
use rustix::process::{Pid, Signal};

use crate::Result;
use crate::recorded_dir::RecordedDir;

const ROLES: &str = include_str!("cast.py");
/// In the recorded directory, it has a directory for each member. In the sandbox, it has their pipes and logs.
pub(super) const DIR: &str = "cast";

/// When a member starts, which decides on which side of the mount it works.
#[derive(Clone, Copy)]
pub(super) enum Entrance {
    BeforeTheMount,
    InTheMount,
}

/// Dropping it ends its members.
#[derive(Default)]
pub(super) struct Cast {
    members: Vec<Child>,
}

impl Cast {
    /// Each member is ready once it has answered a cue.
    pub(super) fn enter(&mut self, dir: &RecordedDir, roles: &[String], entrance: Entrance) -> Result<()> {
        let wings = dir.sandbox.path(DIR);
        for role in roles {
            let name = match entrance {
                Entrance::BeforeTheMount => format!("{role}-beneath"),
                Entrance::InTheMount => role.clone(),
            };
            fs::create_dir_all(&wings)?;
            let stem = wings.join(&name);
            for pipe in ["cue", "answer"] {
                rustix::fs::mknodat(CWD, stem.with_extension(pipe), FileType::Fifo, Mode::RUSR | Mode::WUSR, 0)?;
            }
            let log = File::create(stem.with_extension("log"))?;
            let mut python = dir.sandbox.command("python3");
            python.args(["-Sc", ROLES, role]).arg(dir.path().join(DIR).join(&name)).arg(stem);
            python.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0);
            self.members.push(python.spawn()?);
        }
        Ok(())
    }
}

impl Drop for Cast {
    fn drop(&mut self) {
        for member in &mut self.members {
            let _ = rustix::process::kill_process_group(Pid::from_child(member), Signal::KILL);
            // One that waits for a hung daemon cannot die before the sandbox has ended that.
            let _ = member.try_wait();
        }
    }
}
