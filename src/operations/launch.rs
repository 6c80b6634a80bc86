//! Starts a daemon for any kind of mount.

use std::fs::{File, TryLockError};
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use rustix::process::{Resource, Rlimit};

use super::foreground;
use super::invocation::{Invocation, Notice};
use crate::daemon::{self, Daemon, Inherited, Keeper, Resumable, Service};
use crate::fuse::MountOptions;
use crate::os::confine;
use crate::os::mirror::Mirror;
use crate::os::sys;
use crate::{Error, ErrorKind, Result};

/// A wait for another mount is mentioned once it has lasted this long.
const SILENT_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attachment {
    /// The operation returns once the mount is ready, and the daemon has a log file.
    Background,
    /// The operation returns once the mount has ended, and the daemon logs to standard error.
    Foreground,
}

/// What all three kinds of mount can be told.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Launch {
    pub attachment: Attachment,
    pub allow_other: bool,
}

/// The right to mount one directory. Commands that start together take turns, so that the later
/// ones find the mount of the first.
pub(super) struct MountTurn(File);

impl MountTurn {
    /// `None` if there is no place for the lock. The store's own lock still keeps a second daemon out.
    pub(super) fn wait_for(invocation: &Invocation, dir: &Path) -> Option<Self> {
        // Inside the directory, it would be a lock that stops the mount.
        let path = daemon::turn_path(dir).ok().filter(|path| !path.starts_with(dir))?;
        let file = File::options().create(true).append(true).open(path).ok()?;
        let start = Instant::now();
        while start.elapsed() < SILENT_WAIT {
            match file.try_lock() {
                Ok(()) => return Some(Self(file)),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                Err(TryLockError::Error(_)) => return None,
            }
        }
        invocation.notify(Notice::AwaitingOtherMount(dir.into()));
        file.lock().ok()?;
        Some(Self(file))
    }
}

pub(super) fn start_logging() {
    let level = std::env::var("EVERFS_LOG").ok().and_then(|level| level.parse().ok());
    let logger = tracing_subscriber::fmt().with_max_level(level.unwrap_or(tracing::Level::INFO));
    // A log on a full disk must not take the daemon down with it.
    let _ = logger.with_target(false).log_internal_errors(false).with_writer(std::io::stderr).try_init();
}

/// Carries on with a mount that another daemon left to this process, until it ends.
pub(super) fn resume<S: Resumable>(inherited: Inherited) -> Result<()> {
    start_logging();
    daemon::prepare_process()?;
    inherited.resume::<S>()?.run()
}

impl Launch {
    /// Mounts the service that `open` makes. `open` runs in the daemon, can still give notices, and
    /// must use only absolute paths afterwards. No thread may exist before this call.
    pub(super) fn start(
        self,
        mountpoint: &Path,
        options: MountOptions,
        open: impl FnOnce() -> Result<Arc<dyn Service>>,
    ) -> Result<()> {
        self.start_in_turn(None, mountpoint, options, open)
    }

    /// As [`Self::start`]. The turn passes to the daemon, and ends when that has mounted or failed to.
    pub(super) fn start_in_turn(
        self,
        turn: Option<MountTurn>,
        mountpoint: &Path,
        options: MountOptions,
        open: impl FnOnce() -> Result<Arc<dyn Service>>,
    ) -> Result<()> {
        let options = MountOptions { allow_other: self.allow_other, ..options };
        confine::require_unconfined()?;
        options.check()?;
        let (reader, writer) = std::io::pipe()?;
        if self.attachment == Attachment::Foreground {
            foreground::adopt_daemons()?;
        }
        let Some(child) = sys::fork()? else {
            drop(reader);
            let mounted = self.mount(mountpoint, options, open);
            if let Some(MountTurn(file)) = turn {
                // Closing it would not do if a child has a copy.
                let _ = file.unlock();
            }
            std::process::exit(serve(mounted, writer));
        };
        drop(writer);
        drop(turn);
        match self.attachment {
            Attachment::Background => await_ready(child, reader),
            Attachment::Foreground => foreground::attend(|| await_ready(child, reader)),
        }
    }

    /// Makes this process the daemon.
    fn mount(
        self,
        mountpoint: &Path,
        options: MountOptions,
        open: impl FnOnce() -> Result<Arc<dyn Service>>,
    ) -> Result<Daemon> {
        // Such as a lock that the caller holds for one command, or a pipe whose reader waits for its end.
        sys::close_unclaimed_descriptors();
        let limit = rustix::process::getrlimit(Resource::Nofile);
        let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        start_logging();
        let log = match self.attachment {
            Attachment::Background => Some(daemon::open_log(&daemon::socket_path(mountpoint)?)?),
            Attachment::Foreground => None,
        };
        let keeper = Keeper::start(Mirror::new()?)?;
        // Until now, Ctrl-C simply ends the process. `open` therefore leaves no thread running.
        let service = open()?;
        daemon::prepare_process()?;
        std::env::set_current_dir("/")?;
        let daemon = Daemon::mount(keeper, service, mountpoint, options)?;
        if let Some(log) = log {
            detach(&log)?;
        }
        Ok(daemon)
    }
}

/// Tells `parent` whether the mount is ready, serves it, and returns the exit status.
fn serve(mounted: Result<Daemon>, mut parent: PipeWriter) -> i32 {
    // Should the command have been killed meanwhile, the mount is still wanted.
    if let Ok(outcome) = serde_json::to_vec(&mounted.as_ref().map(|_| ())) {
        let _ = parent.write_all(&outcome);
    }
    drop(parent);
    let Ok(daemon) = mounted else { return 1 };
    match daemon.run() {
        Ok(()) => 0,
        Err(error) => {
            tracing::error!("{error}");
            1
        }
    }
}

fn await_ready(daemon: Pid, mut reader: PipeReader) -> Result<()> {
    let mut said = Vec::new();
    reader.read_to_end(&mut said)?;
    let outcome = serde_json::from_slice::<Result<()>>(&said);
    if matches!(outcome, Ok(Ok(()))) {
        return Ok(());
    }
    // Only once it has gone is its store free for the next attempt.
    let ended = waitpid(daemon, None)?;
    outcome.unwrap_or_else(|_| {
        Err(Error::of(ErrorKind::Daemon, format!("the daemon ended before the mount was ready ({ended:?})")))
    })
}

/// Lets go of the terminal, and of any pipe whose reader waits for the command to end.
fn detach(log: &File) -> Result<()> {
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    daemon::log_to(log)
}
