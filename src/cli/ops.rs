use everfs::history::Moments;
use everfs::opcode::{Event, Operation, Record, Seq};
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
    let since = args.since.map_or(Ok(Seq::ZERO), |rev| Moments::of(&history).bound(&rev))?;
    let Some(start) = history.position_after(since)? else { return Ok(()) };
    let print = |record: Record| match record.op() {
        Some(op) if !args.json => {
            let process = text::escape(record.process.name.as_bytes());
            out!("{:>7}  {}  {}  [{process}]", record.seq, time::local(record.time), describe(op))
        }
        _ => out!("{}", record.to_json().unwrap_or_default()),
    };
    // The opcodes that stand in for pruned history share a seq, and so take effect together.
    let mut held: Option<Record> = None;
    history.records(start, |record| {
        match (held.as_mut().filter(|held| held.seq == record.seq).map(|held| &mut held.event), record.op()) {
            (_, None) => {}
            (Some(Event::Op(Operation::Batch(steps))), Some(op)) => steps.push(op.clone()),
            (Some(Event::Op(first)), Some(op)) => *first = Operation::Batch(vec![first.clone(), op.clone()]),
            _ => held.replace(record).map_or(Ok(()), print)?,
        }
        Ok(())
    })?;
    held.map_or(Ok(()), print)
}
