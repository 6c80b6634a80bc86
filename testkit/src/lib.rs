//! What the integration tests and the harness need to try a real `everfs` binary. It does not link everfs.
//!
//! Whatever returns a `Result` never panics, and serves the harness too. The rest fails a test by panicking.

mod background;
mod cleanup;
mod dir;
pub mod fixtures;
mod mask;
mod outcome;
mod process;
pub mod proxy;
mod recorded;
mod s3_server;
mod sandbox;
mod shortcuts;
pub mod text;
pub mod tree;
mod wait;

pub use background::Background;
pub use dir::Dir;
pub use mask::mask;
pub use outcome::Outcome;
pub use process::{check, search_path};
pub use s3_server::S3Server;
pub use sandbox::Sandbox;
pub use tree::{Tree, assert_same};
pub use wait::{eventually, repeating};

#[doc(hidden)]
pub use insta;

/// Bash that defines `faked`, which runs a command with another clock.
pub const FAKED: &str = include_str!("faketime.sh");
