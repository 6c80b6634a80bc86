//! Commands that a daemon died in the middle of.
//!
//! A command asks again when the daemon hangs up. For most that is right. A second `forget` or
//! `prune` would find its work done and report that there was none, and an upgrade that has ended
//! one daemon would end the next.

use std::collections::HashSet;

use parking_lot::Mutex;
use serde::Serialize;

use crate::Result;
use crate::os::mirror::{Mirror, MirrorTable};
use crate::shell::digest;

pub(super) struct UnansweredCommands {
    mirror: Mirror,
    /// What earlier daemons left.
    inherited: Mutex<HashSet<u64>>,
}

/// A command that is being served. Dropping it says that it has been answered.
pub(super) struct Begun {
    mirror: Mirror,
    key: u64,
}

impl UnansweredCommands {
    pub(super) fn of(mirror: &Mirror) -> Result<Self> {
        let inherited = mirror.table::<()>(MirrorTable::Commands)?.into_iter().map(|(key, ())| key).collect();
        Ok(Self { mirror: mirror.clone(), inherited: Mutex::new(inherited) })
    }

    /// `None` if the same process sent the same request to a daemon that then died.
    pub(super) fn begin(&self, sender: u32, request: &impl Serialize) -> Option<Begun> {
        let key = digest(&[&sender.to_ne_bytes(), &serde_json::to_vec(request).unwrap_or_default()]);
        let begun = Begun { mirror: self.mirror.clone(), key };
        if self.inherited.lock().remove(&key) {
            return None;
        }
        self.mirror.put(MirrorTable::Commands, key, &());
        Some(begun)
    }
}

impl Drop for Begun {
    fn drop(&mut self) {
        self.mirror.remove(MirrorTable::Commands, self.key);
    }
}
