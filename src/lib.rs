//! everfs records every change to a directory, so that any moment can be restored or undone.
//!
//! Programs use it through the `everfs` command and its JSON output. This library is that
//! command's implementation. Its modules are hidden because they are no stable interface: they are
//! reachable only for the command, the tests, the benchmarks and the fuzz targets.

mod cli;
mod error;
mod json;
mod operations;
mod passthrough;
mod pijul;

#[doc(hidden)]
pub mod beneath;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod disk;
#[doc(hidden)]
pub mod fuse;
#[doc(hidden)]
pub mod git;
#[doc(hidden)]
pub mod history;
#[doc(hidden)]
pub mod maintain;
#[doc(hidden)]
pub mod opcode;
#[doc(hidden)]
pub mod os;
#[doc(hidden)]
pub mod record;
#[doc(hidden)]
pub mod revert;
#[doc(hidden)]
pub mod shell;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod time;
#[doc(hidden)]
pub mod workspace;

#[doc(hidden)]
pub use cli::main;
#[doc(hidden)]
pub use error::{Context, Error, ErrorKind, Result};

/// Starts a named thread. Unlike `thread::spawn`, it does not panic when none can be had.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<std::thread::JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work).context(|| "cannot start a thread")
}
