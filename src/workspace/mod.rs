//! Workspaces: a writable overlay on a commit or a past moment.
//!
//! A request goes from `overlay` through `namespace` or `files` to `pending`, which writes each
//! change to the `journal` before it applies it to the `tree`. File content lives in `content`.

mod base;
mod capture;
mod changes;
mod checkout;
mod content;
mod files;
mod home;
mod journal;
mod namespace;
mod origin;
mod overlay;
mod pending;
mod service;
mod tidy;
mod tree;
mod worktree;

pub use base::Base;
pub use capture::Capture;
pub use home::{Home, Start};
pub use origin::Origin;
pub use service::{Description, Workspace, WorkspaceRequest, WorkspaceStatus};
