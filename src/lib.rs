//! everfs records every change to a directory, so that any moment can be restored or undone.
//!
//! Programs use it through the `everfs` command and its JSON output. This library is that
//! command's implementation, and no stable interface.

mod backup;
mod beneath;
mod cli;
mod daemon;
mod disk;
mod error;
mod fuse;
mod git;
mod history;
mod json;
mod maintain;
mod opcode;
mod operations;
mod os;
mod passthrough;
mod pijul;
mod record;
mod revert;
mod shell;
mod store;
mod text;
mod time;
mod workspace;

/// What the tests, the benchmarks and the fuzz targets reach into.
#[doc(hidden)]
pub mod internals {
    pub use crate::backup::check_manifest;
    pub use crate::beneath::Root;
    pub use crate::daemon::{Service, check_state};
    pub use crate::disk::{Disk, Faults, usage};
    pub use crate::history::{History, Moments, Rev, check_mark_name};
    pub use crate::maintain::{Pipeline, PruneCause, Pruned, Verdict};
    pub use crate::opcode::rules::{DefaultIgnores, ParentDir, Rules};
    pub use crate::opcode::{Content, Event, Operation, Process, Record, RelPath, Seq, Turn, absorb};
    pub use crate::operations::agents::{Agent, AgentSettings, HookEvent, HookMessage};
    pub use crate::record::{Recording, store_commands};
    pub use crate::revert::compound::GitDirs;
    pub use crate::revert::{
        Call, Calls, Destination, OnConflict, Plan, Planner, RestoredPath, Selection, ShellCalls, Surroundings,
        SystemCalls, TakeBack,
    };
    pub use crate::shell::{Caller, Kind, NewMode, NodeId, RenameMode, Slot, WriteMode};
    pub use crate::store::extents::{Extent, ExtentEdit, Extents, Source};
    pub use crate::store::frames::{Next, Pos, Reader, Scan, header, segment_path};
    pub use crate::store::index::Index;
    pub use crate::store::raw::RawFrame;
    pub use crate::store::{Config, LastRecord, Settler, Store, decode_record};
    pub use crate::time::Time;
    pub use crate::workspace::{Applied, Home, Start};
}

#[doc(hidden)]
pub use cli::main;
#[doc(hidden)]
pub use error::{Context, Error, ErrorKind, Result};

/// Starts a named thread. Unlike `thread::spawn`, it does not panic when none can be had.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<std::thread::JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work).context(|| "cannot start a thread")
}
