use std::io::IsTerminal;
use std::path::PathBuf;

use serde_json::Value;

use super::{colour, status_summary};
use crate::operations::Invocation;
use crate::operations::status::{self, Status, StatusReply};
use crate::{Result, text};

/// Describe a mount or a recorded directory: a summary on a terminal, and else a line for each field
#[derive(clap::Args)]
pub(super) struct Args {
    /// A path in the directory or mount [default: the current directory]
    path: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let reply = status::status(invocation, args.path.as_deref())?;
    if args.json {
        out!("{}", serde_json::to_value(&reply)?)?;
        if let Some(warning) = reply.missing_keeper() {
            note!("warning: {warning}");
        }
    } else if std::io::stdout().is_terminal() || colour::is_on() {
        status_summary::print(&reply)?;
    } else {
        print_fields(&reply)?;
    }
    match reply.status {
        Status::Unanswered(unanswered) => Err(unanswered.cause),
        _ => Ok(()),
    }
}

/// Scripts pick lines out of this.
fn print_fields(reply: &StatusReply) -> Result<()> {
    let status = serde_json::to_value(&reply.status)?;
    // The text has the same fields as the JSON, with a line for each item of a list.
    for (key, value) in status.as_object().into_iter().flatten() {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        for shown in items.iter().filter_map(|item| shown(key, item)) {
            out!("{key:<14} {shown}")?;
        }
    }
    if let Some(warning) = reply.missing_keeper() {
        out!("{:<14} {warning}", "warnings")?;
    }
    for program in &reply.beneath {
        out!("{:<14} {program}", "beneath")?;
    }
    for holder in &reply.holders {
        out!("{:<14} {holder}", "holders")?;
    }
    Ok(())
}

/// `None` for what only the JSON has.
fn shown(key: &str, value: &Value) -> Option<String> {
    Some(match value {
        Value::Object(large) if key == "largest" => {
            let path = text::escape(large.get("path")?.as_str()?.as_bytes());
            format!("{path} ({})", text::size(large.get("bytes")?.as_u64()?))
        }
        Value::Null | Value::Object(_) => return None,
        Value::String(value) => text::escape(value.as_bytes()),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::Number(bytes) if key.ends_with("_bytes") => text::size(bytes.as_u64().unwrap_or_default()),
        other => other.to_string(),
    })
}
