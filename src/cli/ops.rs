use everfs::opcode::Operation;
use everfs::{Result, text, time};
use serde_json::Value;

use super::recorded::Recorded;
use super::target::Place;

/// List opcodes, oldest first
#[derive(clap::Args)]
pub struct Args {
    /// Only those after REV
    #[arg(long, value_name = "REV")]
    since: Option<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

fn describe(op: &Operation) -> String {
    if let Operation::Batch(steps) = op {
        return format!("Batch [{}]", steps.iter().map(describe).collect::<Vec<_>>().join("; "));
    }
    let fields = op.to_json().into_iter().filter(|(key, value)| !key.ends_with("_hex") && !value.is_null());
    let fields = fields.map(|(key, value)| match value {
        _ if key == "path" => op.path().to_string(),
        Value::String(name) if key == "op" => name,
        Value::String(value) => format!("{key}={}", text::escape(value.as_bytes())),
        Value::Object(content) => text::count(content["size"].as_u64().unwrap_or(0), "byte"),
        _ if key == "mode" => format!("mode={:04o}", value.as_u64().unwrap_or(0)),
        _ => format!("{key}={value}"),
    });
    fields.collect::<Vec<_>>().join(" ")
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let history = Recorded::find(&place.or(None)?)?.history()?;
    let since = args.since.map_or(Ok(0), |rev| history.bound(&rev))?;
    let Some(start) = history.position_after(since)? else { return Ok(()) };
    history.records(start, |record| match record.op() {
        Some(_) if args.json => out!("{}", record.to_json().unwrap_or_default()),
        Some(op) => out!(
            "{:>7}  {}  {}  [{}]",
            record.seq,
            time::local(record.time),
            describe(op),
            text::escape(record.process.name.as_bytes())
        ),
        None => Ok(()),
    })
}
