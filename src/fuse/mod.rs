//! The kernel side: mounting, the FUSE session, and translation to a [`Shell`](crate::shell::Shell).
//! Nothing outside this module knows `fuser`.

mod adapter;
mod answer;
mod convert;
mod handshake;
mod mount;
mod mount_table;
mod pacer;
mod session;

pub use handshake::Handshake;
pub use mount::{MountOptions, mount, unmount};
pub use mount_table::mounts;
pub use session::Session;
