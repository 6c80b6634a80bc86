//! What everfs needs of Linux beyond the standard library.

pub(crate) mod acl;
pub(crate) mod bell;
pub(crate) mod claims;
pub(crate) mod confine;
pub(crate) mod cover;
pub(crate) mod filesystem;
pub(crate) mod handover;
pub(crate) mod holders;
pub(crate) mod hook_caller;
pub(crate) mod mirror;
pub(crate) mod mount_table;
mod namespaces;
pub(crate) mod notify;
pub(crate) mod paths;
pub(crate) mod probe;
pub(crate) mod processes;
pub(crate) mod sys;
