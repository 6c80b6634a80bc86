//! What everfs needs of Linux beyond the standard library.

pub(crate) mod bell;
pub mod claims;
pub mod handover;
pub mod holders;
pub mod mirror;
pub mod mount_table;
mod namespaces;
pub(crate) mod notify;
pub mod paths;
pub mod probe;
pub mod processes;
pub mod sys;
