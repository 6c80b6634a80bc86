//! The new binary's half of a hot upgrade: it carries on with the mount that it was left.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::fd::{OwnedFd, RawFd};
use std::path::Path;
use std::sync::Arc;

use super::protocol::{self, Mode, Upgraded};
use super::serve::Daemon;
use super::service::Service;
use super::state::{FD_VARIABLES, STATE_VARIABLES, UpgradeState, monotonic};
use crate::os::handover::KeptFd;
use crate::{Context, Error, Result};

/// A mount that the previous binary left to this one.
pub struct Inherited {
    device: OwnedFd,
    state: Vec<u8>,
}

fn first_set(variables: [&str; 2]) -> Option<OsString> {
    variables.into_iter().find_map(std::env::var_os)
}

fn descriptor(text: &OsStr) -> Option<KeptFd> {
    text.to_str()?.parse().ok().map(KeptFd)
}

impl Inherited {
    /// `None` on an ordinary start. The environment wins over the flags, because an upgrade
    /// repeats the first command line.
    pub fn find(fd_flag: Option<RawFd>, state_flag: Option<&Path>) -> Result<Option<Self>> {
        let device = match (first_set(FD_VARIABLES), fd_flag) {
            (Some(text), _) => {
                descriptor(&text).ok_or_else(|| Error::new("EVERFS_FUSE_FD is not a descriptor's number"))?
            }
            (None, Some(fd)) => KeptFd(fd),
            (None, None) => return Ok(None),
        };
        let device = device.take()?;
        let Some(place) = first_set(STATE_VARIABLES).or(state_flag.map(OsString::from)) else {
            return Err(Error::new("taking over a mount needs its state").hint("give --state-file or EVERFS_STATE"));
        };
        let mut file = match descriptor(&place) {
            Some(fd) => File::from(fd.take()?),
            None => File::open(&place).cannot("open", place.as_ref())?,
        };
        let mut state = Vec::new();
        file.read_to_end(&mut state)?;
        Ok(Some(Self { device, state }))
    }

    /// Carries on serving. `restore` makes the service from what [`Service::save`] returned.
    pub fn resume(self, mode: Mode, restore: impl FnOnce(&[u8]) -> Result<Arc<dyn Service>>) -> Result<Daemon> {
        let (state, service) = UpgradeState::decode(&self.state).context(|| "cannot take over the mount")?;
        let listener = match state.listener {
            Some(listener) if state.mode == mode => listener.take()?,
            _ => return Err(Error::new("the state is of another kind of mount")),
        };
        let client = state.client.map(KeptFd::take).transpose()?;
        let mut waiting = Vec::new();
        for fd in state.waiting {
            waiting.push(Arc::new(fd.take()?.into()));
        }

        let upgrades = state.identity.upgrades;
        let daemon = Daemon::start(state.identity, restore(service)?, self.device, listener.into())?;
        let pause = monotonic().saturating_sub(state.paused_at);
        daemon.running.waiting.lock().extend(waiting);
        tracing::info!("upgrade {upgrades} paused the mount for {pause:.1?}");
        if let Some(client) = client {
            let upgraded = Upgraded {
                upgrades,
                pid: std::process::id(),
                version: env!("CARGO_PKG_VERSION").into(),
                pause_us: pause.as_micros() as u64,
            };
            protocol::reply(&client.into(), &Ok(upgraded));
        }
        Ok(daemon)
    }
}
