//! Everything that a user can ask for, as functions from a typed request to a typed reply.
//!
//! A front end, such as the command line, parses and prints and does nothing else. An operation
//! works whether the directory is mounted or not, and never prints: what is worth a word on the
//! way goes to the front end as a [`Notice`].

pub mod diff;
pub mod drop;
pub mod list;
pub mod log;
pub mod login;
pub mod maintain;
pub mod marks;
pub mod mount;
pub mod prompt;
pub mod revert;
pub mod run;
pub mod show;
pub mod status;
pub mod sync;
pub mod timeline;
pub mod unmount;
pub mod upgrade;
pub mod workspace;

mod foreground;
mod invocation;
mod launch;
mod mounts;
mod recorded;
mod remembered;
mod systemd;

pub use invocation::{Confirmation, Invocation, Notice};
pub use launch::{Attachment, Launch};

// The plain values that requests and replies are made of.
pub use crate::opcode::{Operation, RelPath, RunId, Seq};
pub use crate::os::holders::listed;
pub use crate::store::index::SaveKind;
