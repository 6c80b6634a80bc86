//! Hot upgrade: replace this process's binary between two requests.

use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::MemfdFlags;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::serve::{Daemon, Identity, Shared};
use super::{Mode, Service, control};
use crate::os::handover::{Handover, KeptFd};
use crate::os::paths;
use crate::{Context, Error, Result, text};

/// The hidden subcommand that asks a binary whether it can take the state on its standard input.
pub const CHECK_COMMAND: &str = "check-upgrade";
const ACCEPTED: &str = "everfs can take this state";
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

const MAGIC: &[u8; 8] = b"everfsUP";
/// Covers [`State`] and the state of every service. Raise it when any of them changes.
const VERSION: u32 = 2;

const FD_VARIABLES: [&str; 2] = ["EVERFS_FUSE_FD", "GITSNAPFS_FUSE_FD"];
const STATE_VARIABLES: [&str; 2] = ["EVERFS_STATE", "GITSNAPFS_STATE"];

#[derive(Serialize, Deserialize)]
struct State {
    identity: Identity,
    mode: Mode,
    listener: Option<KeptFd>,
    /// The command that asked for the upgrade. The new binary answers it.
    client: Option<KeptFd>,
    waiting: Vec<KeptFd>,
    /// The monotonic clock when requests stopped being taken.
    paused_at: Duration,
}

impl State {
    /// The service's own state follows as it is, because each copy of it would lengthen the pause.
    fn write(&self, service: &[u8], mut file: &File) -> Result<()> {
        let head = postcard::to_extend(self, [&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let mut checksum = crc32fast::Hasher::new();
        for part in [&head, service] {
            checksum.update(part);
            file.write_all(part)?;
        }
        file.write_all(&checksum.finalize().to_le_bytes())?;
        Ok(file.rewind()?)
    }

    /// Also returns the service's own state.
    fn decode(bytes: &[u8]) -> Result<(Self, &[u8])> {
        let not_state = || Error::new("that is not intact everfs upgrade state");
        let (checked, checksum) = bytes.split_last_chunk().ok_or_else(not_state)?;
        let (version, body) = checked.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(not_state)?;
        let version = u32::from_le_bytes(*version);
        if version != VERSION {
            return Err(Error::new(format!("it takes state of version {VERSION}, not {version}")));
        }
        if crc32fast::hash(checked) != u32::from_le_bytes(*checksum) {
            return Err(not_state());
        }
        let (state, service) = postcard::take_from_bytes::<Self>(body)?;
        state.identity.handshake.check()?;
        Ok((state, service))
    }
}

/// The successor's side of the check. Returns the line to print.
pub fn check_state(bytes: &[u8]) -> Result<&'static str> {
    State::decode(bytes).map(|_| ACCEPTED)
}

fn monotonic() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Monotonic).try_into().unwrap_or_default()
}

fn memory_file() -> Result<File> {
    Ok(rustix::fs::memfd_create("everfs-state", MemfdFlags::CLOEXEC)?.into())
}

/// Asks `binary` whether it can take `state`.
fn check_successor(binary: &Path, state: &State) -> Result<()> {
    let (input, mut output) = (memory_file()?, memory_file()?);
    state.write(&[], &input)?;
    let mut command = Command::new(binary);
    command.arg(CHECK_COMMAND).stdin(input);
    let mut child = command.stdout(output.try_clone()?).stderr(Stdio::from(output.try_clone()?)).spawn()?;
    let start = Instant::now();
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if start.elapsed() < CHECK_TIMEOUT => std::thread::sleep(Duration::from_millis(1)),
            None => {
                child.kill()?;
                child.wait()?;
                return Err(Error::new("it did not say within 10 seconds whether it can take over"));
            }
        }
    };
    let mut said = Vec::new();
    output.rewind()?;
    output.take(4096).read_to_end(&mut said)?;
    let mut lines = said.split(|&byte| byte == b'\n');
    if status.success() && lines.clone().any(|line| line == ACCEPTED.as_bytes()) {
        return Ok(());
    }
    let reason = lines.next().filter(|line| !line.is_empty()).map_or_else(|| status.to_string(), text::escape);
    Err(Error::new(format!("it is not a compatible everfs ({reason})")))
}

impl Shared {
    /// Returns only when the upgrade failed, and then this process is serving again.
    pub(super) fn upgrade(&self, binary: Option<PathBuf>, client: Option<Arc<UnixStream>>) -> Error {
        let binary = binary.unwrap_or_else(|| self.identity.binary.clone());
        let failure = self.try_upgrade(&binary, client).cannot("upgrade to", &binary).err();
        failure.unwrap_or_else(|| Error::new("the upgrade did not run")).hint("the old binary is still serving")
    }

    fn try_upgrade(&self, binary: &Path, client: Option<Arc<UnixStream>>) -> Result<()> {
        let mountpoint = self.mountpoint()?;
        // A binary handed over in memory has no path that outlives the upgrade.
        let in_memory = binary.starts_with("/proc");
        if !in_memory && paths::resolve(binary)?.starts_with(&mountpoint) {
            return Err(Error::new("it lives on the mount that it would serve; copy it elsewhere"));
        }
        let mut state = State {
            identity: Identity { upgrades: self.identity.upgrades + 1, ..self.identity.clone() },
            mode: self.service.mode(),
            listener: None,
            client: None,
            waiting: Vec::new(),
            paused_at: Duration::ZERO,
        };
        if !in_memory {
            state.identity.binary = binary.into();
        }
        check_successor(binary, &state)?;

        let _commands = self.commands.write();
        self.service.while_resting(&mut || {
            state.paused_at = monotonic();
            self.session.drained(mountpoint.clone(), || {
                let mut handover = Handover::default();
                let service = self.service.save(&mut handover)?;
                state.listener = Some(handover.keep(self.listener.clone())?);
                state.client = client.clone().map(|client| handover.keep(client)).transpose()?;
                state.waiting =
                    self.waiting.lock().iter().map(|client| handover.keep(client.clone())).collect::<Result<_>>()?;
                let device = handover.keep(self.session.device().try_clone_to_owned()?)?;
                let place = self.write_state(&state, &service, &mut handover)?;
                match exec(binary, device, place)? {}
            })
        })
    }

    /// Returns the value of `EVERFS_STATE`: a descriptor's number, or a path.
    fn write_state(&self, state: &State, service: &[u8], handover: &mut Handover) -> Result<OsString> {
        let Some(path) = self.service.state_file() else {
            let file = memory_file()?;
            state.write(service, &file)?;
            return Ok(handover.keep(file)?.0.to_string().into());
        };
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o600);
        state.write(service, &options.open(&path).cannot("write", &path)?).cannot("write", &path)?;
        Ok(path.into())
    }
}

/// Not `Command::exec`, which would unblock signals before the successor can handle them.
fn exec(binary: &Path, device: KeptFd, state: OsString) -> Result<Infallible> {
    let c_string = |text: OsString| CString::new(text.into_vec()).unwrap_or_default();
    let ours = |name: &OsString| FD_VARIABLES.iter().chain(&STATE_VARIABLES).any(|variable| name == variable);
    let added = [(FD_VARIABLES[0].into(), device.0.to_string().into()), (STATE_VARIABLES[0].into(), state)];
    let environment = std::env::vars_os().filter(|(name, _)| !ours(name)).chain(added);
    let environment: Vec<CString> =
        environment.map(|(name, value)| c_string([name, value].join("=".as_ref()))).collect();
    let arguments: Vec<CString> = std::env::args_os().map(c_string).collect();
    Ok(nix::unistd::execve(&c_string(binary.into()), &arguments, &environment)?)
}

/// A mount that the previous binary left to this one.
pub struct Inherited {
    device: OwnedFd,
    state: Vec<u8>,
}

impl Inherited {
    /// `None` on an ordinary start. The environment wins over the flags, because an upgrade
    /// repeats the first command line.
    pub fn find(fd_flag: Option<RawFd>, state_flag: Option<&Path>) -> Result<Option<Self>> {
        let variable = |names: [&str; 2]| names.into_iter().find_map(std::env::var_os);
        let number = |text: &OsString| text.to_str()?.parse::<RawFd>().ok();
        let device = match (variable(FD_VARIABLES), fd_flag) {
            (Some(text), _) => {
                number(&text).ok_or_else(|| Error::new("EVERFS_FUSE_FD is not a descriptor's number"))?
            }
            (None, Some(fd)) => fd,
            (None, None) => return Ok(None),
        };
        let device = KeptFd(device).take()?;
        let place = variable(STATE_VARIABLES).or(state_flag.map(OsString::from));
        let place = place.ok_or_else(|| {
            Error::new("taking over a mount needs its state").hint("give --state-file or EVERFS_STATE")
        })?;
        let mut file = match number(&place) {
            Some(fd) => File::from(KeptFd(fd).take()?),
            None => File::open(&place).cannot("open", place.as_ref())?,
        };
        let mut state = Vec::new();
        file.read_to_end(&mut state)?;
        Ok(Some(Self { device, state }))
    }

    /// Carries on serving. `restore` makes the service from what [`Service::save`] returned.
    pub fn resume(self, mode: Mode, restore: impl FnOnce(&[u8]) -> Result<Arc<dyn Service>>) -> Result<Daemon> {
        let (state, service) = State::decode(&self.state).context(|| "cannot take over the mount")?;
        let listener = state.listener.filter(|_| state.mode == mode);
        let listener = listener.ok_or_else(|| Error::new("the state is of another kind of mount"))?.take()?;
        let client = state.client.map(KeptFd::take).transpose()?;
        let waiting =
            state.waiting.into_iter().map(|fd| Ok(Arc::new(fd.take()?.into()))).collect::<Result<Vec<_>>>()?;
        let upgrades = state.identity.upgrades;
        let daemon = Daemon::start(state.identity, restore(service)?, self.device, listener.into())?;
        let pause = monotonic().saturating_sub(state.paused_at);
        daemon.shared.waiting.lock().extend(waiting);
        tracing::info!("upgrade {upgrades} paused the mount for {pause:.1?}");
        if let Some(client) = client {
            let reply = json!({"upgrades": upgrades, "pid": std::process::id(), "version": env!("CARGO_PKG_VERSION"), "pause_us": pause.as_micros() as u64});
            let _ = control::send(&client.into(), &Ok::<Value, Error>(reply));
        }
        Ok(daemon)
    }
}
