//! What `--foreground` leaves in the foreground: a process that stands for the mount for as long as
//! that lasts, through any restart of its daemon. A terminal or a service manager deals only with it.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sys::signal::kill;
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::Pid;

use crate::daemon::handled_signals;
use crate::{Error, ErrorKind, Result};

/// Makes a keeper that takes its daemon's place this process's child.
pub(super) fn adopt_daemons() -> Result<()> {
    Ok(rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?)
}

/// Returns when the mount has ended. `await_ready` returns when it has begun.
pub(super) fn attend(await_ready: impl FnOnce() -> Result<()>) -> Result<()> {
    handled_signals().thread_block()?;
    crate::spawn("signals", pass_signals_on)?;
    await_ready()?;
    std::env::set_current_dir("/")?;
    // Should this fail, systemd says that the unit never became ready.
    let _ = tell_systemd();
    // Each daemon outlives the one before, and a keeper that gives up fails too.
    let mut last = None;
    while let Ok(ended) = wait() {
        last = Some(ended);
    }
    match last {
        Some(WaitStatus::Exited(_, 0)) => Ok(()),
        _ => {
            Err(Error::of(ErrorKind::Daemon, "the daemon has failed or was killed, and its keeper has not replaced it")
                .hint("`everfs mount` or `everfs unmount` clears what it has left"))
        }
    }
}

fn pass_signals_on() {
    while let Ok(signal) = handled_signals().wait() {
        for child in children() {
            let _ = kill(child, signal);
        }
    }
}

fn children() -> Vec<Pid> {
    let parent_line = format!("PPid:\t{}", std::process::id());
    let is_child = |pid: &i32| {
        let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
        status.split(|&byte| byte == b'\n').any(|line| line == parent_line.as_bytes())
    };
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = processes.filter_map(|process| process.file_name().to_str()?.parse().ok());
    pids.filter(is_child).map(Pid::from_raw).collect()
}

/// Says that a unit of `Type=notify` is ready, if this is one.
pub(super) fn tell_systemd() -> std::io::Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address)?;
    Ok(())
}
