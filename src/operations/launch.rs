//! Starts a daemon for any kind of mount.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;

use nix::sys::wait::waitpid;
use rustix::process::{Resource, Rlimit};

use crate::daemon::{self, Daemon, Inherited, Mode, Service};
use crate::fuse::MountOptions;
use crate::os::sys;
use crate::{Context, Error, ErrorKind, Result};

/// The log is rotated at a mount once it is longer than this.
const MAX_LOG: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attachment {
    /// The daemon is a process of its own, and the operation returns once the mount is ready.
    Background,
    /// This process is the daemon, and the operation returns once the mount has ended.
    Foreground,
}

/// What all three kinds of mount can be told.
#[derive(Clone, Copy, Debug)]
pub struct Launch {
    pub attachment: Attachment,
    pub allow_other: bool,
}

fn start_logging() {
    let level = std::env::var("EVERFS_LOG").ok().and_then(|level| level.parse().ok());
    let logger = tracing_subscriber::fmt().with_max_level(level.unwrap_or(tracing::Level::INFO));
    // A log on a full disk must not take the daemon down with it.
    let _ = logger.with_target(false).log_internal_errors(false).with_writer(std::io::stderr).try_init();
}

/// Carries on with a mount that the previous binary left to this process, until it ends.
pub(super) fn resume(
    inherited: Inherited,
    mode: Mode,
    restore: impl FnOnce(&[u8]) -> Result<Arc<dyn Service>>,
) -> Result<()> {
    start_logging();
    daemon::prepare_process()?;
    inherited.resume(mode, restore)?.run()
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
        let options = MountOptions { allow_other: self.allow_other, ..options };
        options.check()?;
        let mount = || {
            let limit = rustix::process::getrlimit(Resource::Nofile);
            let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
            start_logging();
            // Until now, Ctrl-C simply ends the process. `open` therefore leaves no thread running.
            let service = open()?;
            daemon::prepare_process()?;
            std::env::set_current_dir("/")?;
            Daemon::mount(service, mountpoint, options)
        };
        match self.attachment {
            Attachment::Foreground => mount()?.run(),
            Attachment::Background => in_background(mountpoint, mount),
        }
    }
}

fn in_background(mountpoint: &Path, mount: impl FnOnce() -> Result<Daemon>) -> Result<()> {
    let (mut reader, writer) = std::io::pipe()?;
    let Some(child) = sys::fork()? else {
        let status = be_the_daemon(mountpoint, mount, writer);
        std::process::exit(status);
    };
    drop(writer);
    let mut said = Vec::new();
    reader.read_to_end(&mut said)?;
    let outcome = serde_json::from_slice::<Result<()>>(&said);
    if matches!(outcome, Ok(Ok(()))) {
        return Ok(());
    }
    // Only once it has gone is its store free for the next attempt.
    let ended = waitpid(child, None)?;
    outcome.unwrap_or_else(|_| {
        Err(Error::of(ErrorKind::Daemon, format!("the daemon ended before the mount was ready ({ended:?})")))
    })
}

/// Tells `parent` whether the mount is ready, serves it, and returns the exit status.
fn be_the_daemon(mountpoint: &Path, mount: impl FnOnce() -> Result<Daemon>, mut parent: PipeWriter) -> i32 {
    let mounted = open_log(mountpoint).and_then(|log| {
        let daemon = mount()?;
        detach(&log)?;
        Ok(daemon)
    });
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

fn open_log(mountpoint: &Path) -> Result<File> {
    let path = daemon::socket_path(mountpoint)?.with_extension("log");
    if path.metadata().is_ok_and(|log| log.len() > MAX_LOG) {
        std::fs::rename(&path, path.with_extension("old.log")).cannot("rotate", &path)?;
    }
    File::options().create(true).append(true).open(&path).cannot("open", &path)
}

/// Lets go of the terminal, and of any pipe whose reader waits for the command to end.
fn detach(log: &File) -> Result<()> {
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    rustix::stdio::dup2_stdout(log)?;
    Ok(rustix::stdio::dup2_stderr(log)?)
}
