//! The Pijul repository: derived from history, and readable by the stock `pijul` program.
//!
//! `repository` runs the transactions. In each, `steps` groups saves, `record` moves Pijul's tree
//! along, and `change` makes the changes, with the content that `view` reads from history.

mod change;
mod check;
mod files;
mod library;
mod mapping;
mod record;
mod repository;
mod steps;
mod view;

pub use files::{dir, position, remove};
pub use repository::{PijulRepository, REBUILD_HINT, check_channel_name};
