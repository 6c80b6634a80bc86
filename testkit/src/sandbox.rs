//! A scratch directory with its own stores and sockets, in which everything has a deadline. Nothing here panics.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{fs, io};

use serde_json::Value;

use crate::cleanup::{self, Watchdog};
use crate::process::{Job, await_exit, check, search_path};

/// Holds `bin/everfs`, the stores in `data`, and the daemons' sockets and logs in `run/everfs`.
///
/// Dropping it ends its daemons and unmounts what is below it. It is then removed, unless a test is failing.
pub struct Sandbox {
    root: PathBuf,
    environment: Vec<(OsString, OsString)>,
    deadline: Instant,
    watchdog: Watchdog,
}

impl Sandbox {
    /// A new sandbox in which `everfs` is that binary, and all must be done within `timeout`.
    pub fn new(everfs: &Path, timeout: Duration) -> io::Result<Self> {
        let root = tempfile::Builder::new().prefix("everfs-test-").tempdir()?.keep();
        Self::at(root.canonicalize()?, everfs, timeout)
    }

    /// Takes over `root`, which may hold what an earlier sandbox left.
    pub fn at(root: PathBuf, everfs: &Path, timeout: Duration) -> io::Result<Self> {
        let deadline = Instant::now() + timeout;
        let watchdog = Watchdog::start(root.clone(), deadline);
        let sandbox = Self { root, environment: Vec::new(), deadline, watchdog };
        fs::create_dir_all(sandbox.path("bin"))?;
        fs::create_dir_all(sandbox.path("run"))?;
        sandbox.set_everfs(everfs)?;
        Ok(sandbox)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    /// Makes `everfs` another binary for later commands. Running daemons keep theirs.
    pub fn set_everfs(&self, everfs: &Path) -> io::Result<()> {
        let link = self.path("bin/everfs");
        if link.is_symlink() {
            fs::remove_file(&link)?;
        }
        std::os::unix::fs::symlink(std::path::absolute(everfs)?, link)
    }

    /// Sets a variable for every later command.
    pub fn set_env(&mut self, name: impl Into<OsString>, value: impl Into<OsString>) {
        self.environment.push((name.into(), value.into()));
    }

    /// Moves the deadline to `timeout` from now.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.deadline = Instant::now() + timeout;
        self.watchdog = Watchdog::start(self.root.clone(), self.deadline);
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// A command that starts in the root, with the private environment and the test tools on its path.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .env("PATH", format!("{}:{}", self.path("bin").display(), search_path()))
            .env("SCRATCH", &self.root)
            .env("XDG_DATA_HOME", self.path("data"))
            .env("XDG_CONFIG_HOME", self.path("config"))
            .env("XDG_RUNTIME_DIR", self.path("run"))
            .env("PIJUL_CONFIG_DIR", self.path("pijul-config"))
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .env("GIT_CONFIG_SYSTEM", "/dev/null")
            .env("GIT_AUTHOR_NAME", "test")
            .env("GIT_AUTHOR_EMAIL", "test@example.invalid")
            .env("GIT_COMMITTER_NAME", "test")
            .env("GIT_COMMITTER_EMAIL", "test@example.invalid")
            .env("TZ", "UTC")
            .env("LC_ALL", "C")
            .envs(self.environment.iter().cloned());
        command
    }

    /// A bash script that stops at its first failure, and says where.
    pub fn script(&self, script: &str) -> Command {
        let trap = r#"trap 'echo "status $? from: $BASH_COMMAND" >&2' ERR"#;
        self.quiet_script(&format!("{trap}; {script}"))
    }

    /// A bash script that stops at its first failure, and adds nothing to what that printed.
    pub(crate) fn quiet_script(&self, script: &str) -> Command {
        let mut command = self.command("bash");
        command.args(["-Eeuo", "pipefail", "-O", "inherit_errexit", "-c", &format!("umask 022; {script}")]);
        command
    }

    /// Runs a command, which must end in time, with any status. What it leaves in its process group is killed.
    pub fn run(&self, what: &str, command: &mut Command) -> io::Result<Output> {
        let job = Job::start(command.stdin(Stdio::null()));
        self.finish(what, job.map_err(|error| io::Error::other(format!("cannot start {what}: {error}")))?)
    }

    pub(crate) fn finish(&self, what: &str, job: Job) -> io::Result<Output> {
        let in_time = await_exit(job.pid(), self.time_left());
        job.kill_group();
        if in_time {
            return job.reap();
        }
        // A process that waits for a hung daemon cannot die before that daemon does.
        self.kill_daemons();
        Err(io::Error::other(format!("{what} timed out\n{}", printed(&job.reap()?))))
    }

    /// The standard output of a command that must succeed in time.
    pub fn output(&self, what: &str, command: &mut Command) -> io::Result<Vec<u8>> {
        let output = self.run(what, command)?;
        if !output.status.success() {
            return Err(io::Error::other(format!("{what} failed ({})\n{}", output.status, printed(&output))));
        }
        Ok(output.stdout)
    }

    /// The standard output of `everfs -C DIRECTORY ARGS`, which must succeed.
    pub fn try_everfs(&self, directory: &str, args: &[&str]) -> io::Result<Vec<u8>> {
        let what = format!("`everfs {}`", args.join(" "));
        self.output(&what, self.command("everfs").arg("-C").arg(self.path(directory)).args(args))
    }

    /// The objects that `everfs -C DIRECTORY ARGS --json` prints.
    pub fn try_json(&self, directory: &str, args: &[&str]) -> io::Result<Vec<Value>> {
        json_lines(&self.try_everfs(directory, &[args, &["--json"]].concat())?)
    }

    /// What `everfs status` says of a directory.
    pub fn try_status(&self, directory: &str) -> io::Result<Value> {
        let first = self.try_json(directory, &["status"])?.into_iter().next();
        first.ok_or_else(|| io::Error::other("`everfs status` printed nothing"))
    }

    /// Kills the processes of every mount that was started here.
    pub fn kill_daemons(&self) {
        cleanup::kill_daemons(&self.root);
    }

    /// Ends the mounts and copies the logs, stores and files to `destination`, for a look after a failure.
    pub fn keep(&self, destination: &Path) -> io::Result<()> {
        self.kill_daemons();
        cleanup::unmount(&self.root, |filesystem| filesystem.starts_with("fuse"));
        fs::create_dir_all(destination)?;
        check(Command::new("cp").args(["-r", "--"]).arg(self.path(".")).arg(destination))
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.kill_daemons();
        cleanup::unmount(&self.root, |_| true);
        if std::thread::panicking() {
            eprintln!("kept {}; the daemons' logs are in run/everfs", self.root.display());
        } else {
            cleanup::remove(&self.root);
        }
    }
}

fn printed(output: &Output) -> String {
    format!("{}{}", String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr))
}

/// Parses output that has one JSON value on each line.
pub(crate) fn json_lines(output: &[u8]) -> io::Result<Vec<Value>> {
    let text = str::from_utf8(output).map_err(io::Error::other)?;
    text.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}
