use serde_json::Map;

use crate::operations::Invocation;
use crate::operations::agents::{self, Agent, HooksReply, HooksRequest, SettingsScope};
use crate::{Result, text};

/// Make every turn of a coding agent a run that can be undone
#[derive(clap::Args)]
pub(super) struct Args {
    /// `install` also mounts the directory, or its whole Git repository
    action: HooksAction,
    agent: Agent,
    /// Use the agent's settings in your home directory, which count for every project
    #[arg(long)]
    user: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum HooksAction {
    Install,
    Remove,
}

pub(super) fn run(invocation: &Invocation, args: &Args) -> Result<()> {
    let scope = if args.user { SettingsScope::User } else { SettingsScope::Project };
    let request = HooksRequest { agent: args.agent, scope };
    let reply = match args.action {
        HooksAction::Install => agents::install(invocation, &request)?,
        HooksAction::Remove => agents::remove(invocation, &request)?,
    };
    let agent = args.agent.name();
    let file = text::path(&reply.file);
    match (args.action, reply.has_changed) {
        _ if args.json => print_json(args.agent, &reply)?,
        (HooksAction::Install, true) => out!("installed the hooks for {agent} in {file}")?,
        (HooksAction::Install, false) => out!("the hooks for {agent} are in {file} already")?,
        (HooksAction::Remove, true) => out!("removed the hooks for {agent} from {file}")?,
        (HooksAction::Remove, false) => out!("there are no hooks for {agent} in {file}")?,
    }
    if matches!(args.action, HooksAction::Install) {
        advise(args.agent, &reply);
    }
    Ok(())
}

fn advise(agent: Agent, reply: &HooksReply) {
    if reply.mountpoint.is_none() {
        note!("note: nothing was mounted; `everfs mount` or `everfs enable` in a project starts recording it");
    }
    if reply.has_changed && reply.is_shared {
        note!(
            "note: {} has no local settings, so others get this file if you commit it; --user avoids that",
            agent.name()
        );
    }
    if reply.has_changed && agent == Agent::Codex {
        note!("note: Codex skips these hooks until you trust them in /hooks");
    }
}

fn print_json(agent: Agent, reply: &HooksReply) -> Result<()> {
    let mut object = Map::new();
    object.insert("agent".into(), agent.name().into());
    text::put_path(&mut object, "file", &reply.file);
    object.insert("changed".into(), reply.has_changed.into());
    if let Some(mountpoint) = &reply.mountpoint {
        text::put_path(&mut object, "mountpoint", mountpoint);
    }
    out!("{}", serde_json::Value::from(object))
}
