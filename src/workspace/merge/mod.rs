//! Merges a workspace's changes with what its directory has now. It only reads: `revert` makes the changes.
//!
//! This runs in the command, which reads the workspace through its mount.

mod ancestry;
mod applied;
mod left_out;
mod merger;
mod state;

pub use applied::Applied;
pub(crate) use left_out::LeftOut;
pub(crate) use merger::{MergeRequest, WorkspaceMerge};
