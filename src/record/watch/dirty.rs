//! The names that have changed beneath the mount and are not recorded yet, and when each is due.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::opcode::Process;
use crate::os::notify::Happened;
use crate::store::ledger::LedgerNode;

/// A save is several calls. It is taken to be over after this pause.
const PAUSE: Duration = Duration::from_millis(15);
/// While the file is still open, more is likely to come.
const PAUSE_WHILE_OPEN: Duration = Duration::from_millis(40);
/// How long a changed name waits for other names to stop changing. A directory that is read before all moves into it are
/// known seems to hold copies.
const WAIT_FOR_OTHER_NAMES: Duration = Duration::from_millis(50);
/// What never pauses is recorded this often.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A file is captured whole, so a long log that keeps growing would take all of the disk's time. In the long run, each
/// gets this many bytes a second.
const BYTES_PER_SECOND: f64 = 2e6;
/// How far ahead a file may spend that allowance.
const CREDIT: Duration = Duration::from_secs(20);

/// A name by its directory, so that it stays right when that is moved through the mount.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DirtyName {
    pub dir: LedgerNode,
    /// Empty for the directory itself.
    pub name: Box<[u8]>,
}

/// All that has been reported of one name.
#[derive(Clone, Debug)]
pub(crate) struct Dirt {
    pub name: DirtyName,
    pub happened: Happened,
    /// The last one, if it could be named.
    pub process: Option<Arc<Process>>,
    first: Instant,
    due: Instant,
}

impl Dirt {
    fn due(&self, names_rest_at: Option<Instant>) -> Instant {
        match names_rest_at {
            Some(rest) if self.happened.changes_name() && !self.happened.written => {
                self.due.max(rest.min(self.first + WAIT_FOR_OTHER_NAMES))
            }
            _ => self.due,
        }
    }
}

#[derive(Default)]
pub(crate) struct DirtySet {
    names: FxHashMap<DirtyName, Dirt>,
    /// Until when the allowance of a large file is spent.
    spent_until: FxHashMap<DirtyName, Instant>,
    /// The end of the pause after the last change of a name.
    names_rest_at: Option<Instant>,
}

impl DirtySet {
    pub(super) fn add(&mut self, name: DirtyName, happened: Happened, process: Option<Arc<Process>>) {
        let now = Instant::now();
        let affordable = self.affordable_at(&name).unwrap_or(now);
        if happened.changes_name() {
            self.names_rest_at = Some(now + PAUSE);
        }
        let dirt = self.names.entry(name).or_insert_with_key(|name| Dirt {
            name: name.clone(),
            happened,
            process: None,
            first: now,
            due: now,
        });
        dirt.happened.add(happened);
        dirt.process = process;
        let pause = if happened.written && !happened.closed { PAUSE_WHILE_OPEN } else { PAUSE };
        dirt.due = (now + pause).min(dirt.first + LONGEST_WAIT);
        // A deletion or a rename captures nothing.
        if !happened.deleted && !happened.moved_away {
            dirt.due = dirt.due.max(affordable);
        }
    }

    /// Puts back what could not be recorded, for a try after `pause`.
    pub(crate) fn put_back(&mut self, mut dirt: Dirt, pause: Duration) {
        let again = Instant::now() + pause;
        dirt.due = self.affordable_at(&dirt.name).map_or(again, |affordable| affordable.max(again));
        if let Some(newer) = self.names.remove(&dirt.name) {
            dirt.happened.add(newer.happened);
            dirt.process = newer.process;
        }
        self.names.insert(dirt.name.clone(), dirt);
    }

    /// Notes that this much was read to capture a file.
    pub(crate) fn charge(&mut self, name: &DirtyName, bytes: u64) {
        let cost = Duration::from_secs_f64((bytes as f64 / BYTES_PER_SECOND).min(3600.0));
        if cost < PAUSE {
            return;
        }
        let now = Instant::now();
        self.spent_until.retain(|_, until| *until > now);
        *self.spent_until.entry(name.clone()).or_insert(now) += cost;
    }

    fn affordable_at(&self, name: &DirtyName) -> Option<Instant> {
        self.spent_until.get(name)?.checked_sub(CREDIT)
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.names.values().map(|dirt| dirt.due(self.names_rest_at)).min()
    }

    pub(crate) fn take_due(&mut self) -> Vec<Dirt> {
        let now = Instant::now();
        let rest = self.names_rest_at;
        oldest_first(self.names.extract_if(|_, dirt| dirt.due(rest) <= now).map(|(_, dirt)| dirt).collect())
    }

    pub(crate) fn take_all(&mut self) -> Vec<Dirt> {
        oldest_first(std::mem::take(&mut self.names).into_values().collect())
    }

    /// Those that are not due yet, and may be where something was moved to.
    pub(crate) fn arrivals(&self) -> Vec<Dirt> {
        oldest_first(self.names.values().filter(|dirt| dirt.happened.arrived).cloned().collect())
    }
}

fn oldest_first(mut all: Vec<Dirt>) -> Vec<Dirt> {
    all.sort_by_key(|dirt| dirt.first);
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_file_waits_for_its_allowance_unless_it_is_deleted() {
        let name = DirtyName { dir: LedgerNode(0), name: b"log"[..].into() };
        let mut dirty = DirtySet::default();
        dirty.charge(&name, 1 << 30);
        dirty.add(name.clone(), Happened { written: true, ..Happened::default() }, None);
        assert!(dirty.next_due().unwrap() > Instant::now() + Duration::from_secs(400));
        dirty.add(name, Happened { deleted: true, ..Happened::default() }, None);
        assert!(dirty.next_due().unwrap() <= Instant::now() + PAUSE);
    }
}
