//! Workspaces: a writable overlay on a commit or a past moment.
//!
//! A request enters at `requests`, and goes through `namespace` or `files` to `view`, which writes
//! each edit to the `journal` before it applies it to the `tree`. File content lives in `content`.

mod base;
mod base_path;
mod changes;
mod checkouts;
mod commit;
mod content;
mod discard;
mod files;
mod flush;
mod follow;
mod git_files;
mod gitlinks;
mod home;
mod journal;
mod layout;
mod losses;
mod merge;
mod namespace;
mod nearby;
mod origin;
mod overlay;
mod private_repository;
mod recover;
mod released;
mod requests;
mod service;
mod settings;
mod source;
mod tidy;
mod trail;
mod tree;
mod view;
mod watchers;
mod worktree;

pub(crate) use base::Base;
pub(crate) use changes::ChangedPath;
pub(crate) use checkouts::{IgnoredByGit, reset_to_head};
pub(crate) use commit::{CommitOutcome, NewCommit};
pub(crate) use home::Doomed;
pub use home::{Home, Start};
pub(crate) use losses::{Loss, LostWork};
pub use merge::Applied;
pub(crate) use merge::{LeftOut, MergeRequest, WorkspaceMerge};
pub(crate) use origin::Origin;
pub(crate) use service::{Description, Workspace, WorkspaceRequest, WorkspaceStatus};
pub(crate) use watchers::Announcement;
