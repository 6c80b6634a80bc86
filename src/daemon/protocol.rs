//! What commands and daemons say to each other: one line of JSON each way.
//!
//! Commands and daemons of different versions meet, so a request or a field is only ever added.

use std::collections::BTreeMap;
use std::io::{BufRead, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Result, json, text};

const MAX_MESSAGE: u64 = 64 << 20;

/// The three kinds of mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Record,
    Git,
    Workspace,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Record => "record",
            Self::Git => "git",
            Self::Workspace => "workspace",
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum DaemonRequest {
    Mode,
    Status,
    Sync,
    /// An empty path means the binary that the daemon was last started from.
    Upgrade(#[serde(with = "text::any_path")] PathBuf),
    /// Answered twice: at once, and when the daemon has finished after an unmount.
    AwaitExit,
    Service(Payload),
}

/// The part of a message that only one kind of mount knows the type of. The daemon passes it on unread.
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Payload {
    message: serde_json::Value,
    #[serde(skip)]
    sender: Option<u32>,
}

impl Payload {
    pub fn of(message: impl Serialize) -> Result<Self> {
        Ok(Self { message: serde_json::to_value(message)?, sender: None })
    }

    pub(super) fn sent_by(self, pid: u32) -> Self {
        Self { sender: Some(pid), ..self }
    }

    /// Who sent it over the control socket, as the kernel says: 0 from outside the daemon's pid namespace.
    pub fn sender(&self) -> Option<u32> {
        self.sender
    }

    pub fn peek<T: DeserializeOwned>(&self) -> Option<T> {
        T::deserialize(&self.message).ok()
    }

    /// A request that does not parse comes from a newer command.
    pub fn into_request<T: DeserializeOwned>(self) -> Result<T> {
        serde_json::from_value(self.message).map_err(|_| unknown_command())
    }
}

/// What `everfs status` says of a live mount. `Details` is what its kind adds.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DaemonStatus<Details> {
    pub mode: Mode,
    pub mounted: bool,
    #[serde(flatten, with = "json::mountpoint")]
    pub mountpoint: PathBuf,
    pub pid: u32,
    pub version: String,
    pub upgrades: u64,
    /// How often the keeper has replaced a daemon that died.
    #[serde(default)]
    pub restarts: u64,
    /// `None` if there is no keeper. An upgrade starts a new one.
    #[serde(default)]
    pub keeper_pid: Option<u32>,
    /// Why the last upgrade failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upgrade_error: Option<String>,
    #[serde(flatten, with = "json::log")]
    pub log: PathBuf,
    #[serde(flatten)]
    pub details: Details,
    /// How many requests of each kind the kernel has sent to this process.
    pub requests: BTreeMap<String, u64>,
}

/// The new binary's answer to an upgrade.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Upgraded {
    pub upgrades: u64,
    pub pid: u32,
    pub version: String,
    /// For how long no request was served.
    pub pause_us: u64,
}

/// For a command that is newer than its daemon.
pub(super) fn unknown_command() -> Error {
    Error::of(ErrorKind::Daemon, "the running daemon does not know this command").hint("run `everfs upgrade`")
}

pub(super) fn another_users_mount() -> Error {
    Error::of(ErrorKind::Daemon, "this mount belongs to another user")
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(stream.write_all(&line)?)
}

/// Answers a request. Its command may have gone meanwhile, which is no failure of the daemon's.
pub(super) fn reply<T: Serialize>(stream: &UnixStream, outcome: &Result<T>) {
    if let Err(error) = send(stream, outcome) {
        tracing::debug!("a command went unanswered: {error}");
    }
}

/// `None` when the other side hung up first.
pub(super) fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = Vec::new();
    match stream.take(MAX_MESSAGE).read_until(b'\n', &mut line) {
        Ok(1..) => Ok(Some(serde_json::from_slice(&line)?)),
        _ => Ok(None),
    }
}
