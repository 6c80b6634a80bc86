//! Coding agents: installing their hooks, and making a run of each turn that those report.

mod agent;
mod hook;
mod install;
mod message;
mod settings;

pub use agent::Agent;
pub(crate) use hook::{HookReply, hook};
pub(crate) use install::{HooksReply, HooksRequest, SettingsScope, install, remove};
pub use message::{HookEvent, HookMessage};
pub use settings::AgentSettings;
