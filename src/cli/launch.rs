//! Starts a daemon for any of the mounting commands.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use everfs::daemon::{self, Daemon, Inherited, Mode, Service, control};
use everfs::fuse::{self, MountOptions};
use everfs::os::sys;
use everfs::{Context, Error, Result, text};
use nix::sys::wait::{WaitStatus, waitpid};
use rustix::process::{Resource, Rlimit};

use super::target::Mount;

#[derive(clap::Args)]
pub struct Flags {
    /// Stay in the foreground, and log to standard error
    #[arg(long)]
    pub foreground: bool,
    /// Let other users in, under normal permission checks
    #[arg(long)]
    pub allow_other: bool,
}

fn start_logging() {
    let level = std::env::var("EVERFS_LOG").ok().and_then(|level| level.parse().ok());
    let logger = tracing_subscriber::fmt().with_max_level(level.unwrap_or(tracing::Level::INFO));
    // A log on a full disk must not take the daemon down with it.
    let _ = logger.with_target(false).log_internal_errors(false).with_writer(std::io::stderr).try_init();
}

/// Carries on with a mount that the previous binary left to this process.
pub fn resume(inherited: Inherited, mode: Mode, restore: impl FnOnce(&[u8]) -> Result<Arc<dyn Service>>) -> Result<()> {
    start_logging();
    daemon::prepare_process()?;
    inherited.resume(mode, restore)?.run()
}

/// Clears what a killed daemon left at `mountpoint`, and refuses if a live mount is there.
pub fn clear(mountpoint: &Path) -> Result<()> {
    while let Some(mount) = Mount::holding(mountpoint)?.filter(|mount| mount.mountpoint == mountpoint) {
        if !mount.is_dead() {
            return Err(Error::new(format!("{} is already mounted", text::path(mountpoint)))
                .hint("`everfs status` describes the mount, and `everfs unmount` ends it"));
        }
        fuse::unmount(mountpoint, true)?;
        note!("cleared the dead mount at {}", text::path(mountpoint));
    }
    Ok(())
}

/// Makes sure that `mountpoint` is an empty directory, so that the mount hides nothing.
pub fn prepare_empty(mountpoint: &Path) -> Result<()> {
    clear(mountpoint)?;
    std::fs::create_dir_all(mountpoint).cannot("create the mountpoint", mountpoint)?;
    if std::fs::read_dir(mountpoint).cannot("read", mountpoint)?.next().is_some() {
        return Err(Error::new(format!("the mountpoint {} is not empty", text::path(mountpoint)))
            .hint("choose an empty or new directory"));
    }
    Ok(())
}

/// Mounts the service that `open` makes, and returns when the mount is ready or, in the
/// foreground, when it has ended. `open` runs in the daemon, can still print, and must use only
/// absolute paths afterwards. No thread may exist before this call.
pub fn launch(
    flags: &Flags,
    mountpoint: &Path,
    options: MountOptions,
    open: impl FnOnce() -> Result<Arc<dyn Service>>,
) -> Result<()> {
    let options = MountOptions { allow_other: flags.allow_other, ..options };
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
    if flags.foreground {
        return mount()?.run();
    }
    let (mut ready, mut announce) = std::io::pipe()?;
    let Some(child) = sys::fork()? else {
        let served = open_log(mountpoint).and_then(|log| {
            let daemon = mount()?;
            detach(&log)?;
            // Should the command have been killed meanwhile, the mount is still wanted.
            let _ = announce.write_all(b"!");
            drop(announce);
            daemon.run()
        });
        let failed = served.is_err();
        super::output::finish(served);
        std::process::exit(failed.into());
    };
    drop(announce);
    if ready.read(&mut [0])? == 1 {
        return Ok(());
    }
    match waitpid(child, None)? {
        // The daemon has printed the cause.
        WaitStatus::Exited(_, 1) => std::process::exit(1),
        other => Err(Error::new(format!("the daemon ended before the mount was ready ({other:?})"))),
    }
}

/// What another mount holds must not be taken for part of `dir`, and so be recorded or deleted.
pub fn refuse_inner_mounts(dir: &Path) -> Result<()> {
    match fuse::mounts()?.into_iter().find(|mount| mount.mountpoint.starts_with(dir) && mount.mountpoint != dir) {
        Some(inner) => {
            Err(Error::new(format!("{} holds another mount, at {}", text::path(dir), text::path(&inner.mountpoint)))
                .hint("mounts do not nest: unmount that one first"))
        }
        None => Ok(()),
    }
}

fn open_log(mountpoint: &Path) -> Result<File> {
    let path = control::socket_path(mountpoint)?.with_extension("log");
    if path.metadata().is_ok_and(|log| log.len() > 1 << 20) {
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
