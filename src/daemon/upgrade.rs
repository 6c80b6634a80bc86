//! The old binary's half of a hot upgrade: it replaces itself between two requests.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::MemfdFlags;

use super::running::Running;
use super::state::{
    ACCEPTED, CHECK_COMMAND, ENDS_KEEPER, FD_VARIABLES, Identity, KEEPER_VARIABLE, RESTARTS_VARIABLE, STATE_VARIABLES,
    UpgradeState, exec, monotonic,
};
use crate::os::handover::Handover;
use crate::os::mirror::Word;
use crate::os::paths;
use crate::{Context, Error, Result, text};

const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// A binary that has said that it can take over.
struct Successor<'a> {
    binary: &'a Path,
    /// If it does, this process's keeper can stay until it has taken over.
    ends_keeper: bool,
}

/// Returns only when the upgrade failed, and then this process is serving again.
pub(super) fn replace_process(daemon: &Running, binary: Option<PathBuf>, client: Option<&Arc<UnixStream>>) -> Error {
    let binary = binary.unwrap_or_else(|| daemon.identity.binary.clone());
    let failure = try_upgrade(daemon, &binary, client).cannot("upgrade to", &binary).err();
    failure.unwrap_or_else(|| Error::new("the upgrade did not run")).hint("the old binary is still serving")
}

fn try_upgrade(daemon: &Running, binary: &Path, client: Option<&Arc<UnixStream>>) -> Result<()> {
    let mountpoint = daemon.mountpoint()?;
    let mut identity = Identity { upgrades: daemon.identity.upgrades + 1, ..daemon.identity.clone() };
    // A binary handed over in memory has no path that outlives the upgrade.
    if !binary.starts_with("/proc") {
        if paths::resolve(binary)?.starts_with(&mountpoint) {
            return Err(Error::new("it lives on the mount that it would serve; copy it elsewhere"));
        }
        identity.binary = binary.into();
    }
    let mut state = UpgradeState {
        identity,
        mode: daemon.service.mode(),
        listener: None,
        client: None,
        waiting: Vec::new(),
        paused_at: Duration::ZERO,
    };
    let successor = check_successor(binary, &state)?;

    let _commands = daemon.commands.write();
    daemon.service.while_resting(&mut || {
        state.paused_at = monotonic();
        daemon.session.drained(mountpoint.clone(), || match hand_over(daemon, &successor, &mut state, client)? {})
    })
}

/// No request is being served.
fn hand_over(
    daemon: &Running,
    successor: &Successor<'_>,
    state: &mut UpgradeState,
    client: Option<&Arc<UnixStream>>,
) -> Result<Infallible> {
    let mut handover = Handover::default();
    let service = daemon.service.save(&mut handover)?;
    state.listener = Some(handover.keep(daemon.listener.clone())?);
    if let Some(client) = client {
        state.client = Some(handover.keep(client.clone())?);
    }
    for waiting in daemon.waiting.lock().iter() {
        state.waiting.push(handover.keep(waiting.clone())?);
    }
    let device = handover.keep(daemon.session.device().try_clone_to_owned()?)?;
    let place = write_state(daemon.service.state_file(), state, &service, &mut handover)?;
    let restarts = daemon.keeper.mirror.get(Word::Restarts);
    let mut variables = vec![
        (FD_VARIABLES[0], device.0.to_string().into()),
        (STATE_VARIABLES[0], place),
        (RESTARTS_VARIABLE, restarts.to_string().into()),
    ];
    // `exec` ends the sharing of descriptors, so the next binary starts a keeper of its own.
    match daemon.keeper.pid() {
        Some(pid) if successor.ends_keeper => variables.push((KEEPER_VARIABLE, pid.to_string().into())),
        _ => daemon.keeper.dismiss(),
    }
    exec(successor.binary, variables)
}

fn memory_file() -> Result<File> {
    Ok(rustix::fs::memfd_create("everfs-state", MemfdFlags::CLOEXEC)?.into())
}

/// Asks `binary` whether it can take `state`.
fn check_successor<'a>(binary: &'a Path, state: &UpgradeState) -> Result<Successor<'a>> {
    let input = memory_file()?;
    state.write(&[], &input)?;
    let mut output = memory_file()?;
    let mut command = Command::new(binary);
    command.arg(CHECK_COMMAND).stdin(input).stdout(output.try_clone()?).stderr(output.try_clone()?);
    let status = wait_for_check(command.spawn()?)?;

    let mut said = Vec::new();
    output.rewind()?;
    output.take(4096).read_to_end(&mut said)?;
    let lines: Vec<&[u8]> = said.split(|&byte| byte == b'\n').collect();
    if status.success() && lines.contains(&ACCEPTED.as_bytes()) {
        return Ok(Successor { binary, ends_keeper: lines.contains(&ENDS_KEEPER.as_bytes()) });
    }
    let reason = match lines.first() {
        Some(line) if !line.is_empty() => text::escape(line),
        _ => status.to_string(),
    };
    Err(Error::new(format!("it is not a compatible everfs ({reason})")))
}

fn wait_for_check(mut child: Child) -> Result<ExitStatus> {
    let start = Instant::now();
    while start.elapsed() < CHECK_TIMEOUT {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    child.kill()?;
    child.wait()?;
    Err(Error::new("it did not say within 10 seconds whether it can take over"))
}

/// Writes to `path`, or else to memory. Returns the value of `EVERFS_STATE`: the path, or a descriptor's number.
fn write_state(
    path: Option<PathBuf>,
    state: &UpgradeState,
    service: &[u8],
    handover: &mut Handover,
) -> Result<OsString> {
    let Some(path) = path else {
        let file = memory_file()?;
        state.write(service, &file)?;
        return Ok(handover.keep(file)?.0.to_string().into());
    };
    let file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&path).cannot("write", &path)?;
    state.write(service, &file).cannot("write", &path)?;
    Ok(path.into())
}
