//! What every kind of mount shares: serving, the control socket, signals and hot upgrade.

pub mod control;
mod serve;
mod upgrade;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use serve::{Daemon, prepare_process};
pub use upgrade::{CHECK_COMMAND, Inherited, check_state};

use crate::Result;
use crate::os::handover::Handover;
use crate::shell::{Invalidations, Shell};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Record,
    Git,
    Workspace,
}

/// One kind of mount, as the daemon sees it.
pub trait Service: Send + Sync {
    fn mode(&self) -> Mode;

    fn shell(&self) -> Arc<dyn Shell>;

    /// The queue in which the shell reports what the kernel should stop caching.
    fn invalidations(&self) -> Invalidations;

    /// Starts background work. The mount is already being served.
    fn start(self: Arc<Self>, upgrader: Upgrader) -> Result<()>;

    /// The fields that this kind of mount adds to `everfs status`.
    fn status(&self) -> Result<Map<String, Value>>;

    /// Returns once everything so far is durable.
    fn sync(&self) -> Result<()>;

    /// Serves a request that only this kind of mount knows.
    fn request(&self, _request: Value) -> Result<Value> {
        Err(crate::Error::new("this kind of mount does not offer that command"))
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

/// Lets a service ask for a hot upgrade of its own daemon.
#[derive(Clone)]
pub struct Upgrader(Sender<serve::Event>);

impl Upgrader {
    /// Returns at once; the outcome goes to the log and to `status`.
    pub fn upgrade_to(&self, binary: PathBuf) {
        let _ = self.0.send(serve::Event::Upgrade { binary: Some(binary), client: None });
    }
}
