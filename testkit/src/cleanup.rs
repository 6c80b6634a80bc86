//! Ending the daemons and mounts below a sandbox's root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal};

use crate::process::{await_exit, check};

/// Sends SIGKILL to every process that serves the mount of `daemon`, and waits until they are gone.
pub(crate) fn kill_mount_processes(daemon: Pid) {
    // Stopped first, so that the two die together as far as anyone can tell.
    let _ = rustix::process::kill_process(daemon, Signal::STOP);
    for process in keeper_of(daemon).into_iter().chain([daemon]) {
        let _ = rustix::process::kill_process(process, Signal::KILL);
        await_exit(process, Duration::from_secs(60));
    }
}

fn keeper_of(daemon: Pid) -> Option<Pid> {
    let parent_line = format!("PPid:\t{}", daemon.as_raw_pid());
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let status = fs::read_to_string(process.path().join("status")).ok()?;
        if !status.starts_with("Name:\teverfs-keeper\n") || !status.lines().any(|line| line == parent_line) {
            return None;
        }
        Pid::from_raw(process.file_name().to_str()?.parse().ok()?)
    })
}

pub(crate) fn kill_daemons(root: &Path) {
    let runtime = root.join("run");
    let Ok(entries) = fs::read_dir(runtime.join("everfs")) else { return };
    for entry in entries.flatten() {
        let Some(pid) = read_pid_file(&entry.path()) else { continue };
        // The number may have passed to another process since a daemon was killed.
        let environment = fs::read(format!("/proc/{}/environ", pid.as_raw_pid())).unwrap_or_default();
        if String::from_utf8_lossy(&environment).contains(&*runtime.to_string_lossy()) {
            kill_mount_processes(pid);
        }
    }
}

fn read_pid_file(path: &Path) -> Option<Pid> {
    if path.extension()? != "pid" {
        return None;
    }
    Pid::from_raw(fs::read_to_string(path).ok()?.trim().parse().ok()?)
}

/// Detaches the mounts below `root` whose filesystem type is `wanted`, the latest first.
pub(crate) fn unmount(root: &Path, wanted: impl Fn(&str) -> bool) {
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    for line in String::from_utf8_lossy(&table).lines().rev() {
        let [_, mountpoint, filesystem, ..] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
        let mountpoint = PathBuf::from(mountpoint.replace(r"\040", " "));
        if !mountpoint.starts_with(root) || !wanted(filesystem) {
            continue;
        }
        if rustix::mount::unmount(&mountpoint, UnmountFlags::DETACH).is_err() {
            let _ = check(Command::new("fusermount3").arg("-uz").arg(mountpoint));
        }
    }
}

pub(crate) fn remove(root: &Path) {
    if fs::remove_dir_all(root).is_err() {
        // Copies from a read-only mount keep their modes.
        let _ = check(Command::new("chmod").args(["-R", "u+rwX"]).arg(root));
        let _ = fs::remove_dir_all(root);
    }
}

/// Kills the daemons once a deadline has passed, which turns a hung request into an error. Dropping it calls that off.
pub(crate) struct Watchdog {
    _alive: Sender<()>,
}

impl Watchdog {
    /// Lets a command that has the same deadline report its own timeout first.
    const GRACE: Duration = Duration::from_secs(5);

    pub(crate) fn start(root: PathBuf, deadline: Instant) -> Self {
        let (alive, watched) = mpsc::channel();
        std::thread::spawn(move || {
            let patience = deadline.saturating_duration_since(Instant::now()) + Self::GRACE;
            if watched.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                kill_daemons(&root);
            }
        });
        Self { _alive: alive }
    }
}
