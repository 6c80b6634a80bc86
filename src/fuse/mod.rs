//! The kernel side: mounting, the FUSE session, and translation to a [`Shell`](crate::shell::Shell).
//! Nothing outside this module knows `fuser`.

mod adapter;
mod convert;
mod mount;
mod pacer;
mod session;

pub use mount::{MountOptions, mount, mounts, unmount};
pub use session::{Handshake, Session};
