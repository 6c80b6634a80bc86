//! What every kind of mount shares: serving, the control socket, signals and hot upgrade.

mod client;
mod commands;
mod protocol;
mod running;
mod serve;
mod service;
mod socket;
mod state;
mod takeover;
mod upgrade;

pub use client::Client;
pub use protocol::{DaemonStatus, Mode, Payload, Upgraded};
pub use serve::{Daemon, prepare_process};
pub use service::{Service, Upgrader};
pub use socket::socket_path;
pub use state::{CHECK_COMMAND, check_state};
pub use takeover::Inherited;
