//! What a kind of mount offers to its daemon.

use std::path::PathBuf;
use std::sync::Arc;

use super::protocol::{Mode, Payload};
use crate::os::handover::Handover;
use crate::os::mirror::Mirror;
use crate::shell::{Attempt, Invalidations, Shell};
use crate::{Error, ErrorKind, Result};

/// One kind of mount, as the daemon sees it.
pub trait Service: Send + Sync {
    fn mode(&self) -> Mode;

    fn shell(&self) -> Arc<dyn Shell>;

    /// The queue in which the shell reports what the kernel should stop caching.
    fn invalidations(&self) -> Invalidations;

    /// Copies to the mirror what [`Resumable::recover`] needs, and keeps that current from now on.
    fn mirror_into(&self, mirror: &Mirror);

    /// Starts background work. The mount is already being served.
    fn start(self: Arc<Self>, upgrader: Upgrader) -> Result<()>;

    /// The fields that this kind of mount adds to `everfs status`.
    fn status(&self) -> Result<Payload>;

    /// Returns once everything so far is durable.
    fn sync(&self) -> Result<()>;

    /// Serves a request that only this kind of mount knows.
    fn request(&self, _request: Payload) -> Result<Payload> {
        Err(Error::of(ErrorKind::Invalid, "this kind of mount does not offer that command"))
    }

    /// Whether a command under `run --confine` may make this request.
    fn is_open_to_confined(&self, _request: &Payload) -> bool {
        false
    }

    /// For a request that must not be served again after a daemon has died over it: how the user
    /// finds out what was done.
    fn advice_if_interrupted(&self, _request: &Payload) -> Option<&'static str> {
        None
    }

    /// Runs `upgrade` while background work rests, so that `exec` has nothing to wait for.
    /// Requests are still being served when it is called.
    fn while_resting(&self, upgrade: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        upgrade()
    }

    /// The state from which the next binary carries on. No request is being served, and if the
    /// upgrade fails this process goes on, so nothing may be given up.
    fn save(&self, handover: &mut Handover) -> Result<Vec<u8>>;

    /// Where upgrade state is written, if not in memory.
    fn state_file(&self) -> Option<PathBuf> {
        None
    }

    /// The mount is gone: finish what is pending.
    fn stop(&self) -> Result<()>;
}

/// The two ways in which a service carries on in a new process.
pub(crate) trait Resumable: Service + Sized + 'static {
    const MODE: Mode;

    /// After a hot upgrade, from what [`Service::save`] returned.
    fn restore(state: &[u8]) -> Result<Self>;

    /// After the daemon's death, from its mirror, which the service goes on using. The daemon was
    /// in the middle of the `interrupted` changes.
    fn recover(mirror: &Mirror, interrupted: &[Attempt]) -> Result<Self>;
}

/// Lets a service ask for a hot upgrade of its own daemon.
#[derive(Clone)]
pub struct Upgrader(pub(super) Arc<dyn Fn(PathBuf) + Send + Sync>);

impl Upgrader {
    /// Returns at once; the outcome goes to the log and to `status`.
    pub fn upgrade_to(&self, binary: PathBuf) {
        (self.0)(binary);
    }
}
