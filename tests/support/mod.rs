//! A scratch directory in which tests run shell scripts and the real `everfs`.
#![allow(dead_code, reason = "each test binary uses a part of this")]

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const EVERFS: &str = env!("CARGO_BIN_EXE_everfs");

pub struct Sandbox {
    root: tempfile::TempDir,
    /// Dropping it calls off the watchdog.
    _alive: std::sync::mpsc::Sender<()>,
}

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        let root = tempfile::Builder::new().prefix("everfs-test-").tempdir().unwrap();
        std::fs::create_dir(root.path().join("run")).unwrap();
        let (alive, watched) = std::sync::mpsc::channel();
        let path = root.path().to_owned();
        // Killing the daemons turns a hung request into an error, and so into a failed test.
        std::thread::spawn(move || {
            if watched.recv_timeout(Duration::from_secs(900)) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                kill_daemons(&path);
            }
        });
        Self { root, _alive: alive }
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(relative)
    }

    /// A command that starts in the sandbox, with `everfs` and the test tools on its path.
    pub fn command(&self, program: &str) -> Command {
        let home = std::env::home_dir().unwrap();
        let tools = std::env::var_os("EVERFS_TOOLS").map_or(home.join(".cache/everfs-tools"), PathBuf::from);
        let bin = Path::new(EVERFS).parent().unwrap();
        let mut command = Command::new(program);
        command
            .current_dir(self.root.path())
            .stdin(Stdio::null())
            .env("PATH", format!("{}:{}/bin:{}", bin.display(), tools.display(), std::env::var("PATH").unwrap()))
            .env("XDG_DATA_HOME", self.path("data"))
            .env("XDG_RUNTIME_DIR", self.path("run"))
            .env("PIJUL_CONFIG_DIR", self.path("pijul-config"))
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .envs(["GIT_AUTHOR_NAME", "GIT_COMMITTER_NAME"].map(|name| (name, "test")))
            .envs(["GIT_AUTHOR_EMAIL", "GIT_COMMITTER_EMAIL"].map(|name| (name, "test@example.invalid")))
            .env("TZ", "UTC")
            .env("LC_ALL", "C");
        command
    }

    /// Runs a bash script that stops at its first failure.
    pub fn try_sh(&self, script: &str) -> Outcome {
        // Files, not pipes: a process left in the background must not hold up the test.
        let [out, err] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let mut command = self.command("timeout");
        command.args(["-k", "5", "600", "bash", "-euo", "pipefail", "-c", script]);
        let status = command.stdout(File::create(&out).unwrap()).stderr(File::create(&err).unwrap()).status().unwrap();
        let text = |file| String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned();
        Outcome { code: status.code().unwrap_or(-1), stdout: text(&out), stderr: text(&err) }
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let Outcome { code, stdout, stderr } = self.try_sh(script);
        assert_eq!(code, 0, "script failed:\n{script}\n--- stdout\n{stdout}\n--- stderr\n{stderr}");
        stdout
    }

    /// Asserts that a script exits with status 1 and says `cause` on standard error.
    #[track_caller]
    pub fn fails(&self, script: &str, cause: &str) -> String {
        let Outcome { code, stdout, stderr } = self.try_sh(script);
        assert!(
            code == 1 && stderr.contains(cause),
            "{script}\nwanted {cause:?}, got status {code}:\n{stdout}{stderr}"
        );
        stderr
    }

    /// The JSON objects that a script prints, one a line.
    #[track_caller]
    pub fn json(&self, script: &str) -> Vec<Value> {
        self.sh(script).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn status(&self, path: &str) -> Value {
        self.json(&format!("everfs -C {path} status --json")).remove(0)
    }

    /// Sends SIGKILL to the daemon of the mount at `path`, and waits until it is gone.
    pub fn kill(&self, path: &str) {
        kill(self.status(path)["pid"].as_i64().unwrap() as i32);
    }

    /// The most memory that the daemon at `path` has held, in bytes.
    pub fn peak_memory(&self, path: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.status(path)["pid"])).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }
}

/// Polls until `condition` holds, and fails after a minute.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn kill(pid: i32) {
    let pid = rustix::process::Pid::from_raw(pid).unwrap();
    if let Ok(process) = rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()) {
        let _ = rustix::process::pidfd_send_signal(&process, rustix::process::Signal::KILL);
        let mut gone = [rustix::event::PollFd::new(&process, rustix::event::PollFlags::IN)];
        let _ = rustix::event::poll(&mut gone, Some(&rustix::event::Timespec { tv_sec: 60, tv_nsec: 0 }));
    }
}

fn kill_daemons(root: &Path) {
    let runtime = root.join("run");
    for entry in std::fs::read_dir(runtime.join("everfs")).into_iter().flatten().flatten() {
        let pid_file = Some(entry.path()).filter(|path| path.extension().is_some_and(|kind| kind == "pid"));
        let Some(pid) = pid_file.and_then(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok()) else {
            continue;
        };
        // The number may have passed to another process since a daemon was killed.
        let environment = std::fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        if String::from_utf8_lossy(&environment).contains(runtime.to_str().unwrap()) {
            kill(pid);
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        kill_daemons(self.root.path());
        for mount in everfs::fuse::mounts().unwrap().iter().rev() {
            if mount.mountpoint.starts_with(self.root.path()) {
                let _ = everfs::fuse::unmount(&mount.mountpoint, true);
            }
        }
        if std::thread::panicking() {
            self.root.disable_cleanup(true);
            eprintln!("kept {}; the daemons' logs are in run/everfs", self.root.path().display());
        }
    }
}
