//! A scratch directory with its own stores and sockets, in which every command has a deadline.

use std::fs;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, PidfdFlags, Signal};
use serde_json::Value;

use crate::{Result, ensure};

pub struct Sandbox {
    root: PathBuf,
    deadline: Instant,
}

/// The search path, with the tools that the set-up script builds in front.
pub fn search_path() -> String {
    let default = std::env::home_dir().unwrap_or_default().join(".cache/everfs-tools");
    let tools = std::env::var_os("EVERFS_TOOLS").map_or(default, PathBuf::from);
    format!("{}/bin:{}:/usr/sbin:/sbin", tools.display(), std::env::var("PATH").unwrap_or_default())
}

/// Runs a helper program that touches no mount.
pub fn check(command: &mut Command) -> Result<()> {
    let name = command.get_program().to_owned();
    let output =
        command.env("PATH", search_path()).output().map_err(|error| format!("cannot run {name:?}: {error}"))?;
    ensure!(output.status.success(), "{name:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

impl Sandbox {
    pub fn new(everfs: &Path, timeout: Duration) -> Result<Self> {
        Self::at(tempfile::Builder::new().prefix("everfs-harness-").tempdir()?.keep().canonicalize()?, everfs, timeout)
    }

    /// Takes over `root`, which may hold what an earlier sandbox left, and removes it when dropped.
    pub fn at(root: PathBuf, everfs: &Path, timeout: Duration) -> Result<Self> {
        let sandbox = Self { root, deadline: Instant::now() + timeout };
        for name in ["bin", "data", "dir", "run"] {
            fs::create_dir_all(sandbox.path(name))?;
        }
        if !sandbox.path("bin/everfs").exists() {
            std::os::unix::fs::symlink(everfs, sandbox.path("bin/everfs"))?;
        }
        Ok(sandbox)
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.deadline = Instant::now() + timeout;
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .env("PATH", format!("{}:{}", self.path("bin").display(), search_path()))
            .env("SCRATCH", &self.root)
            .env("DIR", self.path("dir"))
            .env("XDG_DATA_HOME", self.path("data"))
            .env("XDG_RUNTIME_DIR", self.path("run"))
            .env("PIJUL_CONFIG_DIR", self.path("pijul-config"))
            .envs(["GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM"].map(|name| (name, "/dev/null")))
            .envs(["GIT_AUTHOR_NAME", "GIT_COMMITTER_NAME"].map(|name| (name, "test")))
            .envs(["GIT_AUTHOR_EMAIL", "GIT_COMMITTER_EMAIL"].map(|name| (name, "test@example.invalid")))
            .envs(["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"].map(|name| (name, "2001-02-03T04:05:06Z")))
            .envs([("TZ", "UTC"), ("LC_ALL", "C")]);
        command
    }

    /// A bash script that stops at its first failure, and says where.
    pub fn script(&self, script: &str) -> Command {
        let mut command = self.command("bash");
        let trap = r#"trap 'echo "status $? from: $BASH_COMMAND" >&2' ERR; umask 022"#;
        command.args(["-Eeuo", "pipefail", "-O", "inherit_errexit", "-c", &format!("{trap}\n{script}")]);
        command
    }

    /// The standard output of a command that must succeed in time.
    pub fn output(&self, what: &str, command: &mut Command) -> Result<Vec<u8>> {
        // Files, not pipes: a process left in the background must not hold up the harness.
        let mut files = [tempfile::tempfile()?, tempfile::tempfile()?];
        command.stdin(Stdio::null()).stdout(files[0].try_clone()?).stderr(files[1].try_clone()?).process_group(0);
        let mut child = command.spawn().map_err(|error| format!("cannot start {what}: {error}"))?;
        let pid = Pid::from_child(&child);
        let in_time = await_exit(pid, self.deadline.saturating_duration_since(Instant::now()));
        let _ = rustix::process::kill_process_group(pid, Signal::KILL);
        if !in_time {
            // A process that waits for a hung daemon cannot die before that daemon does.
            self.kill_daemons();
        }
        let status = child.wait()?;
        let [mut stdout, mut stderr] = [Vec::new(), Vec::new()];
        for (file, bytes) in files.iter_mut().zip([&mut stdout, &mut stderr]) {
            file.rewind()?;
            file.read_to_end(bytes)?;
        }
        let said = || format!("{}{}", String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
        ensure!(in_time, "{what} timed out\n{}", said());
        ensure!(status.success(), "{what} failed ({status})\n{}", said());
        Ok(stdout)
    }

    /// Runs an everfs command on the recorded directory.
    pub fn everfs(&self, args: &[&str]) -> Result<Vec<u8>> {
        let what = format!("`everfs {}`", args.join(" "));
        self.output(&what, self.command("everfs").arg("-C").arg(self.path("dir")).args(args))
    }

    /// The objects that an everfs command prints with `--json`.
    pub fn json(&self, args: &[&str]) -> Result<Vec<Value>> {
        let output = self.everfs(&[args, &["--json"]].concat())?;
        Ok(serde_json::Deserializer::from_slice(&output).into_iter().collect::<serde_json::Result<_>>()?)
    }

    /// A field of `everfs status`.
    pub fn status(&self, field: &str) -> Result<Value> {
        let value = self.json(&["status"])?.first().and_then(|status| status.get(field).cloned());
        value.ok_or_else(|| format!("`everfs status` has no {field}").into())
    }

    /// The path that a field of `everfs status` holds.
    pub fn status_path(&self, field: &str) -> Result<PathBuf> {
        Ok(self.status(field)?.as_str().ok_or_else(|| format!("the status field {field} is no path"))?.into())
    }

    /// Copies the logs, stores and files to `destination`, for a look after a failure.
    pub fn keep(&self, destination: &Path) -> Result<()> {
        self.kill_daemons();
        self.unmount(|kind| kind.starts_with("fuse"));
        fs::create_dir_all(destination)?;
        check(Command::new("cp").args(["-r", "--"]).arg(self.path(".")).arg(destination))
    }

    fn kill_daemons(&self) {
        let runtime = self.path("run");
        for entry in fs::read_dir(runtime.join("everfs")).into_iter().flatten().flatten() {
            let file = Some(entry.path()).filter(|path| path.extension().is_some_and(|kind| kind == "pid"));
            let pid = file.and_then(|path| Pid::from_raw(fs::read_to_string(path).ok()?.trim().parse().ok()?));
            let Some(pid) = pid else { continue };
            // The number may have passed to another process since a daemon was killed.
            let environment = fs::read(format!("/proc/{}/environ", pid.as_raw_pid())).unwrap_or_default();
            if String::from_utf8_lossy(&environment).contains(&*runtime.to_string_lossy()) {
                let _ = rustix::process::kill_process(pid, Signal::KILL);
                await_exit(pid, Duration::from_secs(30));
            }
        }
    }

    fn unmount(&self, wanted: impl Fn(&str) -> bool) {
        let table = fs::read("/proc/self/mounts").unwrap_or_default();
        for line in String::from_utf8_lossy(&table).lines().rev() {
            let [_, mountpoint, kind, ..] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
            let mountpoint = PathBuf::from(mountpoint.replace(r"\040", " "));
            if mountpoint.starts_with(&self.root)
                && wanted(kind)
                && rustix::mount::unmount(&mountpoint, rustix::mount::UnmountFlags::DETACH).is_err()
            {
                let _ = check(Command::new("fusermount3").arg("-uz").arg(mountpoint));
            }
        }
    }
}

fn await_exit(pid: Pid, timeout: Duration) -> bool {
    let Ok(process) = rustix::process::pidfd_open(pid, PidfdFlags::empty()) else { return true };
    let timeout = timeout.try_into().ok();
    let poll = || rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], timeout.as_ref());
    rustix::io::retry_on_intr(poll) == Ok(1)
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.kill_daemons();
        self.unmount(|_| true);
        if fs::remove_dir_all(&self.root).is_err() {
            // Copies from a read-only mount keep their modes.
            let _ = check(Command::new("chmod").args(["-R", "u+rwX"]).arg(&self.root));
            let _ = fs::remove_dir_all(&self.root);
        }
    }
}
