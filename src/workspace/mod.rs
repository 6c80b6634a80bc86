//! Workspaces: a writable overlay on a commit or a past moment.
//!
//! A request enters at `requests`, and goes through `namespace` or `files` to `view`, which writes
//! each edit to the `journal` before it applies it to the `tree`. File content lives in `content`.

mod base;
mod base_path;
mod changes;
mod checkout;
mod commit;
mod content;
mod discard;
mod files;
mod flush;
mod git_index;
mod home;
mod journal;
mod layout;
mod namespace;
mod origin;
mod overlay;
mod recover;
mod requests;
mod service;
mod source;
mod tidy;
mod tree;
mod view;
mod worktree;

pub(crate) use base::Base;
pub(crate) use commit::NewCommit;
pub use home::{Home, Start};
pub(crate) use origin::Origin;
pub(crate) use service::{Description, Workspace, WorkspaceRequest, WorkspaceStatus};
