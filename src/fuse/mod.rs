//! The kernel side: mounting, the FUSE session, and translation to a [`Shell`](crate::shell::Shell).
//! Nothing outside this module knows `fuser`.

mod adapter;
mod answer;
mod convert;
mod handshake;
mod in_flight;
mod mount;
mod mount_table;
mod once;
mod pacer;
mod session;

pub use handshake::Handshake;
pub use in_flight::InFlight;
pub use mount::{MountOptions, mount, unmount};
pub use mount_table::mounts;
pub use session::Session;
