//! What one daemon leaves to the next, in a hot upgrade or at its death, and where the next one finds it.

use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::protocol::Mode;
use crate::fuse::Handshake;
use crate::os::handover::KeptFd;
use crate::{Error, Result, text};

/// The hidden subcommand that asks a binary whether it can take the state on its standard input.
pub(crate) const CHECK_COMMAND: &str = "check-upgrade";
/// What that subcommand prints if it can.
pub(super) const ACCEPTED: &str = "everfs can take this state";
/// With this on standard error, it promises to end the keeper that `EVERFS_KEEPER` names.
pub(crate) const ENDS_KEEPER: &str = "everfs will end the old keeper";

const MAGIC: &[u8; 8] = b"everfsUP";
/// Covers [`UpgradeState`] and the state of every service. Raise it when any of them changes.
const VERSION: u32 = 2;

/// They name the FUSE device's descriptor. The first is the one that is set.
pub(super) const FD_VARIABLES: [&str; 2] = ["EVERFS_FUSE_FD", "GITSNAPFS_FUSE_FD"];
/// They name the state, by descriptor or by path. The first is the one that is set.
pub(super) const STATE_VARIABLES: [&str; 2] = ["EVERFS_STATE", "GITSNAPFS_STATE"];
/// It carries the number of restarts through an upgrade.
pub(super) const RESTARTS_VARIABLE: &str = "EVERFS_RESTARTS";
/// It names the old binary's keeper in an upgrade.
pub(super) const KEEPER_VARIABLE: &str = "EVERFS_KEEPER";
/// It names the descriptor of a dead daemon's mirror.
pub(super) const MIRROR_VARIABLE: &str = "EVERFS_MIRROR";

/// What a daemon knows about its mount, whatever the kind.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Identity {
    #[serde(with = "text::any_path")]
    pub socket: PathBuf,
    /// What an upgrade runs when it is not told otherwise.
    #[serde(with = "text::any_path")]
    pub binary: PathBuf,
    pub handshake: Handshake,
    pub upgrades: u64,
}

/// What every daemon keeps in its mirror.
#[derive(Serialize, Deserialize)]
pub(super) struct MirroredDaemon {
    pub identity: Identity,
    pub device: KeptFd,
    pub listener: KeptFd,
}

#[derive(Serialize, Deserialize)]
pub(super) struct UpgradeState {
    pub identity: Identity,
    pub mode: Mode,
    pub listener: Option<KeptFd>,
    /// The command that asked for the upgrade. The new binary answers it.
    pub client: Option<KeptFd>,
    pub waiting: Vec<KeptFd>,
    /// The monotonic clock when requests stopped being taken.
    pub paused_at: Duration,
}

impl UpgradeState {
    /// The service's own state follows as it is, because each copy of it would lengthen the pause.
    pub(super) fn write(&self, service: &[u8], mut file: &File) -> Result<()> {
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
    pub(super) fn decode(bytes: &[u8]) -> Result<(Self, &[u8])> {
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
    UpgradeState::decode(bytes)?;
    Ok(ACCEPTED)
}

/// Runs `binary` with this process's own arguments, and with `added` in place of what an earlier
/// daemon left in the environment.
///
/// Not `Command::exec`, which would unblock signals before the successor can handle them.
pub(super) fn exec(binary: &Path, added: Vec<(&str, OsString)>) -> Result<Infallible> {
    let c_string = |text: OsString| CString::new(text.into_vec()).unwrap_or_default();
    let ours = [&FD_VARIABLES[..], &STATE_VARIABLES, &[RESTARTS_VARIABLE, KEEPER_VARIABLE, MIRROR_VARIABLE]].concat();
    let inherited = std::env::vars_os().filter(|(name, _)| !ours.iter().any(|variable| name == variable));
    let variables = inherited.chain(added.into_iter().map(|(name, value)| (name.into(), value)));
    let environment: Vec<CString> = variables.map(|(name, value)| c_string([name, value].join("=".as_ref()))).collect();
    let arguments: Vec<CString> = std::env::args_os().map(c_string).collect();
    Ok(nix::unistd::execve(&c_string(binary.into()), &arguments, &environment)?)
}

/// A clock that runs on across `exec`.
pub(super) fn monotonic() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Monotonic).try_into().unwrap_or_default()
}
