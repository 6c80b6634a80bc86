//! Trying a command on a past moment, in a throwaway copy: once with `exec`, or again and again with `bisect`.

mod bisect;
mod command;
mod exec;
mod stand;
mod throwaway;
mod whole_saves;

pub(crate) use bisect::{BisectRequest, BisectStep, Bisected, Judgement, bisect};
pub(crate) use exec::{ExecRequest, exec};
