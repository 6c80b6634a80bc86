//! Backups to a directory, which need no server. `make backup-test` has those to S3.

#[path = "../common/mod.rs"]
mod common;

mod damage;
mod format;
mod kit;
mod mistakes;
mod pruning;
mod recovering;
mod shipping;
