use serde_json::Value;

use crate::operations::{Invocation, Operation, log};
use crate::{Result, text, time};

/// List opcodes, oldest first
#[derive(clap::Args)]
pub(super) struct Args {
    /// Only those after REV
    #[arg(long, value_name = "REV")]
    since: Option<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    log::opcodes(invocation, args.since.as_deref(), |record| match record.op() {
        Some(op) if !args.json => {
            let process = text::escape(record.process.name.as_bytes());
            out!("{:>7}  {}  {}  [{process}]", record.seq, time::local(record.time), describe(op))
        }
        _ => out!("{}", record.to_json().unwrap_or_default()),
    })
}

/// The same fields as in JSON, so that the two never disagree.
fn describe(op: &Operation) -> String {
    if let Operation::Batch(steps) = op {
        let steps: Vec<String> = steps.iter().map(describe).collect();
        return format!("Batch [{}]", steps.join("; "));
    }
    let mut words = Vec::new();
    for (key, value) in op.to_json() {
        if key.ends_with("_hex") || value.is_null() {
            continue;
        }
        words.push(match (key.as_str(), &value) {
            ("op", _) => op.name().into(),
            ("path", _) => op.path().to_string(),
            ("mode", mode) => format!("mode={:04o}", mode.as_u64().unwrap_or(0)),
            (_, Value::String(value)) => format!("{key}={}", text::escape(value.as_bytes())),
            (_, Value::Object(content)) => text::count(content["size"].as_u64().unwrap_or(0), "byte"),
            _ => format!("{key}={value}"),
        });
    }
    words.join(" ")
}
