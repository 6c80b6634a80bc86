//! Backups to a real S3 server, through a proxy that can fail. `make backup-test` runs them.

#[path = "../common/mod.rs"]
mod common;

mod credentials;
mod faults;
mod kit;
mod service;
