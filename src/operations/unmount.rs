//! Ending any kind of mount.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rustix::io::Errno;

use super::invocation::{Invocation, Notice};
use super::mounts::{self, Mount};
use super::recorded::MeantMount;
use crate::daemon::ExitWatch;
use crate::os::confine;
use crate::os::holders::{self, Holder};
use crate::os::processes::ProcessId;
use crate::os::{paths, probe};
use crate::{Context, Error, ErrorKind, Result, fuse, text};

/// How long the kernel may take to hand the daemon what it still holds.
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(8);
/// A daemon that has not begun to finish after this long still serves a copy of the mount.
const NOTICE_PATIENCE: Duration = Duration::from_secs(1);
/// A daemon that is never seen at work for this long is stuck.
const IDLE_PATIENCE: Duration = Duration::from_secs(8);
/// Not even one that is at work is waited for any longer.
const WORK_PATIENCE: Duration = Duration::from_secs(120);
/// A store that is locked for longer than this after its daemon has ended has been taken by another.
const RELEASE_PATIENCE: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Returns once the daemon has finished its work. Without `mountpoint`, it is the mount that the
/// invocation stands in.
pub(crate) fn unmount(invocation: &Invocation, mountpoint: Option<&Path>) -> Result<()> {
    let path = mounts::resolve_impatiently(invocation, mountpoint)?;
    let MeantMount { mount, top } = MeantMount::by(invocation, &path)?;
    if mountpoint.is_some() && path != top {
        return Err(Error::of(ErrorKind::Invalid, format!("{} is not a mountpoint", text::path(&path)))
            .hint(format!("it lies in the mount at {}", text::path(&top))));
    }
    end(invocation, &mount)
}

pub(super) fn end(invocation: &Invocation, mount: &Mount) -> Result<()> {
    confine::require_unconfined()?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    if mount.is_dead() {
        return mounts::clear(invocation, &mount.mountpoint);
    }
    let holders = holders::of_mount(&mount.mountpoint)?;
    refuse_bind_mount(mount, &holders)?;
    // A namespace that merely has a copy may last as long as the login, and nobody has asked for that copy.
    let (bystanders, users): (Vec<_>, Vec<_>) =
        holders.into_iter().partition(|holder| matches!(holder, Holder::Namespace(_)));
    let watch = mount.client.impatient().watch_exit().map_err(|error| unanswered(error, mount, &users))?;
    // The kernel would let a mount go that a bind mount or a container holds, and the daemon would
    // then go on, with the store, where no command finds it.
    if !users.is_empty() {
        return Err(busy(mount, &users));
    }
    let daemon = mount.daemon();
    let store = mount.store();
    detach(mount)?;
    let Some(watch) = watch else { return Ok(()) };
    Finishing { invocation, mount, daemon, watch }.wait(bystanders)?;
    if let Ok(store) = store {
        // A process that exits closes its files one by one, so its lock can outlast the connection that was waited on.
        let _ = paths::lock(&store, RELEASE_PATIENCE);
        super::sync::report_what_is_left(invocation, &store);
    }
    Ok(())
}

/// Of several mounts of one daemon, the oldest is the one that everfs has made.
fn refuse_bind_mount(mount: &Mount, holders: &[Holder]) -> Result<()> {
    let mounts = Mount::all()?;
    let Some(oldest) = mounts.iter().find(|other| other.listing.device == mount.listing.device) else { return Ok(()) };
    let outlasts =
        |holder: &Holder| matches!(holder, Holder::BindMount { mountpoint } if *mountpoint == oldest.mountpoint);
    if !holders.iter().any(outlasts) {
        return Ok(());
    }
    let bound = text::path(&mount.mountpoint);
    let message = format!("{bound} is a bind mount of the everfs mount at {}", text::path(&oldest.mountpoint));
    Err(Error::of(ErrorKind::Invalid, message).hint("`umount` removes a bind mount"))
}

fn detach(mount: &Mount) -> Result<()> {
    let mountpoint = &mount.mountpoint;
    match probe::within(UNMOUNT_PATIENCE, || fuse::unmount(mountpoint, false)) {
        Some(Err(error)) if error.is(Errno::BUSY) => Err(busy(mount, &holders::of_mount(mountpoint)?)),
        Some(outcome) => outcome,
        None => Err(Error::of(ErrorKind::Daemon, "the kernel is waiting for a daemon")
            .hint("`everfs list` shows whether it is still mounted, and which daemon is stuck"))
        .cannot("unmount", mountpoint),
    }
}

fn unanswered(error: Error, mount: &Mount, users: &[Holder]) -> Error {
    let mut message = format!("{} is still mounted: {error}", text::path(&mount.mountpoint));
    if !users.is_empty() {
        message += &format!(", and it is in use by {}", holders::listed(users));
    }
    Error { message, ..error }
}

fn busy(mount: &Mount, users: &[Holder]) -> Error {
    let mut steps: Vec<&str> = users.iter().map(step_to_release).collect();
    steps.dedup();
    let hint = match users {
        [] => "it is still mounted, and in use by another user's process; as root, `everfs status` names it".into(),
        _ => format!(
            "it is still mounted, and in use by {}; {}, then try again",
            holders::listed(users),
            steps.join(", ")
        ),
    };
    let cause = Error::from(Errno::BUSY);
    let message = format!("cannot unmount {}: {cause}", text::path(&mount.mountpoint));
    Error { kind: ErrorKind::InUse, message, ..cause }.hint(hint)
}

fn step_to_release(holder: &Holder) -> &'static str {
    match holder {
        Holder::Process(_) | Holder::Namespace(_) => "leave the directory or end them",
        Holder::Daemon { .. } | Holder::InnerMount { .. } | Holder::BindMount { .. } => "unmount that first",
        Holder::Container { .. } => "stop the container",
    }
}

/// A daemon whose mount has just been taken away.
struct Finishing<'a> {
    invocation: &'a Invocation,
    mount: &'a Mount,
    /// `None` if it cannot be seen from here.
    daemon: Option<ProcessId>,
    watch: ExitWatch,
}

impl Finishing<'_> {
    fn wait(self, bystanders: Vec<Holder>) -> Result<()> {
        let was_told_to_end = !self.watch.has_spoken(NOTICE_PATIENCE) && self.tell_to_end();
        self.await_last_word()?;
        match self.watch.outcome() {
            Some(outcome) => outcome,
            // With a copy of its mount left, a daemon syncs its journal and goes without a word.
            None if was_told_to_end => {
                self.invocation.notify(Notice::CopiesCutOff(bystanders));
                Ok(())
            }
            None => Err(Error::of(ErrorKind::Daemon, "it is unmounted, but its daemon died while finishing")
                .hint("nothing that was recorded is lost; the next command on the directory does the rest")),
        }
    }

    /// A daemon that has begun to finish has withdrawn its pid file, and is left alone.
    fn tell_to_end(&self) -> bool {
        self.mount.daemon().is_some_and(|daemon| kill(Pid::from_raw(daemon.0 as i32), Signal::SIGTERM).is_ok())
    }

    fn await_last_word(&self) -> Result<()> {
        let start = Instant::now();
        let mut last_at_work = start;
        while !self.watch.has_spoken(LOOK_EVERY) {
            // One that cannot be seen gets the benefit of the doubt.
            if self.daemon.is_none_or(ProcessId::is_busy) {
                last_at_work = Instant::now();
            }
            if last_at_work.elapsed() > IDLE_PATIENCE || start.elapsed() > WORK_PATIENCE {
                return Err(self.unfinished());
            }
        }
        Ok(())
    }

    fn unfinished(&self) -> Error {
        let message = format!("{} is unmounted, but its daemon has not ended", text::path(&self.mount.mountpoint));
        let daemon = self.daemon.map_or("PID".into(), |daemon| daemon.to_string());
        Error::of(ErrorKind::Daemon, message)
            .hint(format!("it keeps the store until it does; `kill -9 {daemon}` ends it, and loses nothing"))
    }
}
