//! The kernel side: mounting, the FUSE session, and translation to a [`Shell`](crate::shell::Shell).
//! Nothing outside this module knows `fuser`.

mod adapter;
mod answer;
mod convert;
mod handshake;
mod in_flight;
mod mount;
mod obstacles;
mod once;
mod pacer;
mod session;

pub(crate) use handshake::Handshake;
pub(crate) use in_flight::InFlight;
pub(crate) use mount::{MountOptions, mount, unmount};
pub(crate) use session::Session;

pub(crate) use crate::os::mount_table::mounts;
