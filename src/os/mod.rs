//! What everfs needs of Linux beyond the standard library.

pub(crate) mod bell;
pub mod handover;
pub mod mirror;
pub mod paths;
pub mod sys;
