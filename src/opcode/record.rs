//! A record of the journal: an event, its time and its cause. Add variants at the end, and change none.

use serde::{Deserialize, Serialize};

use super::ids::{RunId, Seq};
use super::operation::{Content, Operation};
use super::path::RelPath;
use crate::time::Time;

/// Who caused a record. Changes that no request caused have pid 0, and a name in brackets or that of
/// a program beneath the mount.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub name: String,
    /// The `everfs run` that the process belongs to.
    pub run: Option<RunId>,
}

impl Process {
    /// What the directory held at the first mount.
    pub const IMPORT: &str = "(import)";
    /// A change that bypassed the mount.
    pub const OUTSIDE: &str = "(outside)";
    /// A path that left history because it is now ignored.
    pub const IGNORED: &str = "(ignored)";
    /// A caller that the daemon cannot see, or a store to a mapping whose author cannot be told.
    pub const UNKNOWN: &str = "(unknown)";
    /// What stands in for history that was pruned.
    pub const PRUNED: &str = "(pruned)";

    /// The cause of a change that no request made. `name` is one of the names above.
    pub fn none(name: &str) -> Self {
        Self { pid: 0, name: name.into(), run: None }
    }

    /// The kernel keeps only 15 bytes of a program's name.
    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || (self.name.len() == 15 && name.starts_with(&self.name))
    }
}

/// What the disk said of a file just after a record. While it says the same, nothing has
/// changed the file behind the mount's back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: u64,
    pub size: u64,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    pub ctime: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    Op(Operation),
    /// Nothing changed but the path's stamp.
    Seen(RelPath),
    /// Every save ends here.
    Boundary,
    Mark(String),
    Unmark(String),
    RunStart {
        run: RunId,
        command: Vec<String>,
    },
    RunEnd {
        run: RunId,
        status: i32,
    },
    /// Every file was on disk as recorded, so a later power cut casts no doubt on them.
    Flushed,
    /// The moments between this seq and the record's own are gone.
    Pruned {
        after: Seq,
    },
    /// In place of an opcode that was forgotten.
    Erased,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// An opcode takes the next number, and a merged one that of its last part. Other events
    /// carry the number of the opcode before them.
    pub seq: Seq,
    /// Nanoseconds since the epoch.
    pub time: i64,
    /// How long before `time` a merged opcode began.
    pub span: i64,
    pub process: Process,
    pub event: Event,
    /// Of the event's path.
    pub stamp: Option<Stamp>,
}

impl Record {
    pub fn op(&self) -> Option<&Operation> {
        match &self.event {
            Event::Op(op) => Some(op),
            _ => None,
        }
    }

    pub fn content_mut(&mut self) -> Option<&mut Content> {
        match &mut self.event {
            Event::Op(op) => op.content_mut(),
            _ => None,
        }
    }
}
