use std::fs::File;
use std::io::{IsTerminal, Write};
use std::os::fd::AsFd;

use serde_json::{Value, json};

use crate::operations::Invocation;
use crate::operations::agents::{self, Agent, HookReply};

/// Begin or end an agent's turn. The hooks call this, with the agent's JSON on standard input
///
/// It always exits with 0, within two seconds. What goes wrong is told to the user in the agent's own way.
#[derive(clap::Args)]
pub(super) struct Args {
    agent: Agent,
    /// Print the run's number and the warnings, in place of the answer for the agent
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: &Args) {
    let input = std::io::stdin().as_fd().try_clone_to_owned().map(File::from);
    let reply = match input {
        Ok(input) if !input.is_terminal() => agents::hook(invocation, args.agent, &input),
        _ => {
            let warning = "an agent calls this command, with JSON on standard input; see `everfs hooks install`";
            HookReply { agent: args.agent, run: None, warnings: vec![warning.into()] }
        }
    };
    for warning in &reply.warnings {
        note!("warning: {warning}");
    }
    let answer = if args.json { Some(json!(reply)) } else { answer_for_agent(&reply) };
    if let Some(answer) = answer {
        print(&answer);
    }
}

/// Plain text would go to the model. Where the agent needs no answer, it gets none.
fn answer_for_agent(reply: &HookReply) -> Option<Value> {
    let message = format!("everfs: {}", reply.warnings.join("\neverfs: "));
    match (reply.agent, reply.warnings.is_empty()) {
        (Agent::Cursor, true) => Some(json!({"continue": true})),
        (Agent::Cursor, false) => Some(json!({"continue": true, "user_message": message})),
        (Agent::Gemini, true) => Some(json!({})),
        (Agent::Claude | Agent::Codex, true) => None,
        (Agent::Claude | Agent::Codex | Agent::Gemini, false) => Some(json!({"systemMessage": message})),
    }
}

/// Whether the command line, which does not parse, was meant for this command.
pub(super) fn was_meant() -> bool {
    let mut words = std::env::args_os().skip(1);
    while let Some(word) = words.next() {
        if word == "-C" {
            words.next();
        } else if !word.as_encoded_bytes().starts_with(b"-") {
            return word == "hook";
        }
    }
    false
}

/// The usual status for wrong usage is 2, at which an agent drops the user's prompt.
pub(super) fn report_usage(error: &clap::Error) {
    let _ = error.print();
    let message = "everfs: this turn is no undo step: the hook's command is wrong; `everfs hooks install` writes it";
    print(&json!({"systemMessage": message}));
}

/// An agent that has stopped listening is no reason to fail.
fn print(answer: &Value) {
    let _ = writeln!(std::io::stdout(), "{answer}");
}
