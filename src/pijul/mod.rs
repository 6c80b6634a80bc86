//! The Pijul repository: derived from history, and readable by the stock `pijul` program.
//!
//! `handle` gives jobs to a `worker`, which `child` starts and `stall` watches. There, `repository`
//! runs the transactions. In each, `steps` groups saves as `merging` allows, `record` moves Pijul's
//! tree along, and `change` makes the changes, with the content that `view` reads from history.

mod blinkers;
mod change;
mod check;
mod child;
mod files;
mod handle;
mod job;
mod library;
mod mapping;
mod merging;
mod record;
mod repository;
mod room;
mod stall;
mod steps;
mod view;
mod worker;

pub(crate) use files::{dir, position, remove};
pub(crate) use handle::{PijulRepository, Urgency, use_worker_processes};
pub(crate) use repository::{REBUILD_HINT, check_channel_name};
pub(crate) use worker::{WORKER_COMMAND, serve};
