//! Everything that a user can ask for, as functions from a typed request to a typed reply.
//!
//! A front end, such as the command line, parses and prints and does nothing else. An operation
//! works whether the directory is mounted or not, and never prints: what is worth a word on the
//! way goes to the front end as a [`Notice`].

pub(crate) mod agents;
pub(crate) mod backup;
pub(crate) mod blame;
pub(crate) mod diff;
pub(crate) mod drop;
pub(crate) mod enclosure;
pub(crate) mod grep;
pub(crate) mod list;
pub(crate) mod log;
pub(crate) mod login;
pub(crate) mod maintain;
pub(crate) mod marks;
pub(crate) mod mount;
pub(crate) mod prompt;
pub(crate) mod recover;
pub(crate) mod revert;
pub(crate) mod run;
pub(crate) mod show;
pub(crate) mod status;
pub(crate) mod sync;
pub(crate) mod timeline;
pub(crate) mod trial;
pub(crate) mod unmount;
pub(crate) mod upgrade;
pub(crate) mod workspace;

mod arguments;
mod confinement;
mod detached;
mod feed;
mod foreground;
mod invocation;
mod launch;
mod mounts;
mod progress;
mod recorded;
mod remembered;
mod systemd;

pub(crate) use arguments::instant_of;
pub(crate) use invocation::{Confirmation, Invocation, Notice};
pub(crate) use launch::{Attachment, Launch};
pub(crate) use progress::{Ongoing, Task};

// The plain values that requests and replies are made of.
pub(crate) use crate::opcode::{Operation, RelPath, RunId, Seq, Turn};
pub(crate) use crate::os::holders::listed;
pub(crate) use crate::store::index::{Save, SaveKind};
