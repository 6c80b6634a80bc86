//! The planner for Git repositories. It takes back refs, index entries and settings, rather than the files that
//! hold them.
//!
//! 1. `find` knows repositories by their content, and `dir` reads one at any moment.
//! 2. `timeline` says when the reverted changes were made in it, and when anyone else's were.
//! 3. `merge` puts together `refs`, `index`, `config` and `operation` for each of its `worktrees`, which
//!    `checkouts` keeps in step with the branches.
//! 4. `objects` brings back what all those need. `scratch` runs `git`, and never on the real repository.

mod activity;
mod checkouts;
mod config;
mod dir;
mod draft;
mod files;
mod find;
mod index;
mod index_file;
mod layout;
mod lingering;
mod merge;
mod objects;
mod operation;
mod planner;
mod refs;
mod scratch;
mod timeline;
mod upkeep;
mod worktrees;

pub(super) use find::{is_work_in_repository, outlasts_restores};
pub(super) use planner::GitPlanner;
