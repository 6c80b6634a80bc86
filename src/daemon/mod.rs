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

pub(crate) use client::{Client, ExitWatch};
pub(crate) use keeper::Keeper;
pub(crate) use protocol::{DaemonStatus, Mode, Payload, Upgraded};
pub(crate) use serve::{Daemon, handled_signals, prepare_process};
pub use service::Service;
pub(crate) use service::{Resumable, Upgrader};
pub(crate) use socket::{log_to, open_log, socket_path, turn_path};
pub use state::check_state;
pub(crate) use state::{CHECK_COMMAND, ENDS_KEEPER};
pub(crate) use takeover::Inherited;
