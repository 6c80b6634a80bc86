//! A workspace that lasts for one command.
//!
//! A *janitor* process mounts it, and removes it when a pipe from the command's process closes. So it
//! goes however that process ends, even by SIGKILL.

use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{wait, waitpid};
use nix::unistd::Pid;

use crate::daemon::{self, DaemonStatus};
use crate::fuse::{self, MountOptions};
use crate::opcode::Seq;
use crate::operations::invocation::{Invocation, Notice};
use crate::operations::launch::{Attachment, Launch};
use crate::operations::mounts::Mount;
use crate::os::{paths, sys};
use crate::workspace::{Home, Start, WorkspaceStatus};
use crate::{Context, Error, Result, text};

/// A daemon that has not ended after this long still serves something that the command left running.
const ENDING_PATIENCE: Duration = Duration::from_millis(250);

/// Dropping it removes the workspace, and returns when that is done.
pub(super) struct Throwaway {
    pub mountpoint: PathBuf,
    janitor: Pid,
    lifeline: Option<PipeWriter>,
}

impl Throwaway {
    /// The moment `seq` of `store`, with the unrecorded paths, in a temporary directory called `name`.
    /// No thread may exist, and no history be open.
    pub(super) fn mount(invocation: &Invocation, store: &Path, seq: Seq, name: &Path) -> Result<Self> {
        let scratch = tempfile::Builder::new().prefix("everfs-copy-").tempdir();
        let scratch = scratch.context(|| "cannot create a temporary directory")?;
        let mountpoint = paths::resolve(scratch.path())?.join(name);
        let (lifeline_end, lifeline) = std::io::pipe()?;
        let (reports, reporter) = std::io::pipe()?;
        let Some(janitor) = sys::fork()? else {
            drop(lifeline);
            let start = Start::Moment { store: store.into(), seq };
            look_after(invocation, &mountpoint, start, reporter, lifeline_end);
            std::process::exit(0);
        };
        let _ = scratch.keep();
        drop(reporter);
        let throwaway = Self { mountpoint, janitor, lifeline: Some(lifeline) };
        let mut report = String::new();
        if BufReader::new(reports).read_line(&mut report)? == 0 {
            return Err(Error::new("the process that was to make the copy was killed"));
        }
        serde_json::from_str::<Result<()>>(&report)??;
        Ok(throwaway)
    }
}

impl Drop for Throwaway {
    fn drop(&mut self) {
        self.lifeline = None;
        let _ = waitpid(self.janitor, None);
    }
}

/// The janitor's whole life.
fn look_after(
    invocation: &Invocation,
    mountpoint: &Path,
    start: Start,
    mut reporter: PipeWriter,
    mut lifeline: PipeReader,
) {
    // What is meant for the command's terminal or process group is not for the janitor.
    let _ = rustix::process::setsid();
    let _ = std::env::set_current_dir("/");
    let mounted = mount(mountpoint, start);
    if let Ok(report) = serde_json::to_string(&mounted) {
        let _ = writeln!(reporter, "{report}");
    }
    let _ = lifeline.read(&mut [0]);
    if let Err(error) = remove(mountpoint) {
        invocation.notify(Notice::Warning(format!("cannot remove the copy at {}: {error}", text::path(mountpoint))));
    }
}

fn mount(mountpoint: &Path, start: Start) -> Result<()> {
    std::fs::create_dir(mountpoint).cannot("create", mountpoint)?;
    let home = Home::of(mountpoint)?.with_ignored().for_throwaway();
    let launch = Launch { attachment: Attachment::Background, allow_other: false };
    launch.start(mountpoint, MountOptions::default(), || Ok(Arc::new(home.create(start)?)))
}

/// Removes the copies that a power cut has left, whose pins would keep their moments for ever.
pub(super) fn remove_abandoned() {
    for mountpoint in Home::abandoned().unwrap_or_default() {
        let _ = remove(&mountpoint);
    }
}

fn remove(mountpoint: &Path) -> Result<()> {
    if let Some(mount) = Mount::holding(mountpoint)?.filter(|mount| mount.mountpoint == mountpoint) {
        end_daemon(&mount.impatient())?;
    }
    let _ = std::fs::remove_dir(mountpoint);
    let _ = std::fs::remove_dir(mountpoint.parent().unwrap_or(mountpoint));
    let socket = daemon::socket_path(mountpoint)?;
    for file in [socket.with_extension("log"), socket.with_extension("pid"), socket] {
        let _ = std::fs::remove_file(file);
    }
    Home::of(mountpoint)?.delete_throwaway()
}

fn end_daemon(mount: &Mount) -> Result<()> {
    // A daemon that has been detached gives no status.
    let status = mount.client.status::<WorkspaceStatus>();
    let watch = mount.client.watch_exit();
    fuse::unmount(&mount.mountpoint, true)?;
    // This also detaches the copies of the mount that other namespaces have taken.
    let _ = std::fs::remove_dir(&mount.mountpoint);
    let Ok(Some(watch)) = watch else { return Ok(()) };
    if !watch.has_spoken(ENDING_PATIENCE)
        && let Ok(DaemonStatus { pid, keeper_pid, .. }) = status
    {
        // The keeper goes first, or it would start another.
        for pid in keeper_pid.into_iter().chain([pid]) {
            let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
        }
    }
    if watch.outcome().is_some_and(|outcome| outcome.is_ok()) {
        // Its lock is free only once it has exited.
        let _ = wait();
    }
    Ok(())
}
