//! Carrying on with a mount that another daemon has left, in a hot upgrade or by dying.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::fd::{OwnedFd, RawFd};
use std::path::Path;
use std::sync::Arc;

use super::keeper::Keeper;
use super::protocol::{self, Upgraded};
use super::serve::{Daemon, DaemonParts};
use super::service::{Resumable, Service};
use super::socket;
use super::state::{
    FD_VARIABLES, MIRROR_VARIABLE, MirroredDaemon, RESTARTS_VARIABLE, STATE_VARIABLES, UpgradeState, monotonic,
};
use crate::fuse::InFlight;
use crate::os::handover::KeptFd;
use crate::os::mirror::{Mirror, MirrorTable, Word};
use crate::os::sys;
use crate::shell::{Attempt, Stale, Subject};
use crate::{Context, Error, Result};

/// A mount that was left to this process.
pub(crate) enum Inherited {
    Upgrade { device: OwnedFd, state: File },
    Restart(Mirror),
}

fn first_set(variables: [&str; 2]) -> Option<OsString> {
    variables.into_iter().find_map(std::env::var_os)
}

fn descriptor(text: &OsStr) -> Option<KeptFd> {
    text.to_str()?.parse().ok().map(KeptFd)
}

fn take_descriptor(variable: &str, text: &OsStr) -> Result<OwnedFd> {
    descriptor(text).ok_or_else(|| Error::new(format!("{variable} is not a descriptor's number")))?.take()
}

impl Inherited {
    /// `None` on an ordinary start. The environment wins over the flags, because an upgrade or a
    /// restart repeats the first command line.
    pub(crate) fn find(fd_flag: Option<RawFd>, state_flag: Option<&Path>) -> Result<Option<Self>> {
        if let Some(text) = std::env::var_os(MIRROR_VARIABLE) {
            return Ok(Some(Self::Restart(Mirror::open(take_descriptor(MIRROR_VARIABLE, &text)?.into())?)));
        }
        let device = match (first_set(FD_VARIABLES), fd_flag) {
            (Some(text), _) => take_descriptor(FD_VARIABLES[0], &text)?,
            (None, Some(fd)) => KeptFd(fd).take()?,
            (None, None) => return Ok(None),
        };
        let Some(place) = first_set(STATE_VARIABLES).or(state_flag.map(OsString::from)) else {
            return Err(Error::new("taking over a mount needs its state").hint("give --state-file or EVERFS_STATE"));
        };
        let state = match descriptor(&place) {
            Some(fd) => File::from(fd.take()?),
            None => File::open(&place).cannot("open", place.as_ref())?,
        };
        Ok(Some(Self::Upgrade { device, state }))
    }

    /// Starts a keeper, and carries on serving. No thread may exist before this call.
    pub(crate) fn resume<S: Resumable>(self) -> Result<Daemon> {
        match self {
            Self::Upgrade { device, state } => after_upgrade::<S>(device, state),
            Self::Restart(mirror) => after_death::<S>(&mirror).context(|| "cannot carry on after the daemon's death"),
        }
    }
}

fn after_upgrade<S: Resumable>(device: OwnedFd, mut file: File) -> Result<Daemon> {
    let keeper = Keeper::start(Mirror::new()?)?;
    let restarts = std::env::var(RESTARTS_VARIABLE).ok().and_then(|number| number.parse().ok());
    keeper.mirror.set(Word::Restarts, restarts.unwrap_or(0));
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let (state, service) = UpgradeState::decode(&bytes).context(|| "cannot take over the mount")?;
    let listener = match state.listener {
        Some(listener) if state.mode == S::MODE => listener.take()?.into(),
        _ => return Err(Error::new("the state is of another kind of mount")),
    };
    let client = state.client.map(KeptFd::take).transpose()?;
    let mut waiting = Vec::new();
    for fd in state.waiting {
        waiting.push(Arc::new(fd.take()?.into()));
    }

    let service = Arc::new(S::restore(service)?);
    service.mirror_into(&keeper.mirror);
    let upgrades = state.identity.upgrades;
    let in_flight = InFlight::new(&keeper.mirror);
    let identity = state.identity;
    let parts = DaemonParts { keeper, identity, service, device, listener, in_flight, new_mount: None };
    let daemon = Daemon::start(parts)?;
    let pause = monotonic().saturating_sub(state.paused_at);
    daemon.running.waiting.lock().extend(waiting);
    sys::close_unclaimed_descriptors();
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

fn after_death<S: Resumable>(mirror: &Mirror) -> Result<Daemon> {
    let keeper = Keeper::start(mirror.clone())?;
    let _ = std::fs::write("/proc/self/comm", "everfs");
    tracing::warn!("the daemon has died; this is restart {}", mirror.get(Word::Restarts));
    let MirroredDaemon { identity, device, listener } = mirror.single(MirrorTable::Daemon)?;
    let device = device.take()?;
    let listener = listener.take()?.into();
    // Commands do without it.
    let _ = socket::write_pid_file(&identity.socket);

    let (in_flight, interrupted) = InFlight::recover(mirror)?;
    let service = Arc::new(S::recover(mirror, &interrupted)?);
    let is_resent = in_flight.release_callers(&device);
    let parts = DaemonParts { keeper, identity, service, device, listener, in_flight, new_mount: None };
    let daemon = Daemon::start(parts)?;
    if !is_resent {
        doubt_failed_changes(&*daemon.running.service, &interrupted);
    }
    Ok(daemon)
}

/// The kernel was told that these changes failed, and yet they may have taken effect.
fn doubt_failed_changes(service: &dyn Service, interrupted: &[Attempt]) {
    let invalidations = service.invalidations();
    for attempt in interrupted {
        if let Subject::Node(node) = attempt.subject {
            invalidations.push(Stale::Node(node));
        }
        for slot in attempt.subject.slots() {
            invalidations.push(Stale::Entry(slot.parent, slot.name.into()));
            invalidations.push(Stale::Node(slot.parent));
        }
    }
}
