//! What every kind of mount shares: serving, the control socket, signals, the keeper and hot upgrade.

mod client;
mod commands;
mod keeper;
mod protocol;
mod running;
mod serve;
mod service;
mod socket;
mod state;
mod takeover;
mod unanswered;
mod upgrade;

pub use client::{Client, ExitWatch};
pub use keeper::Keeper;
pub use protocol::{DaemonStatus, Mode, Payload, Upgraded};
pub use serve::{Daemon, handled_signals, prepare_process};
pub use service::{Resumable, Service, Upgrader};
pub use socket::{log_to, open_log, socket_path};
pub use state::{CHECK_COMMAND, ENDS_KEEPER, check_state};
pub use takeover::Inherited;
