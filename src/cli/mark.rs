use everfs::opcode::Seq;
use everfs::record::Request;
use everfs::{Result, text, time};
use serde_json::json;

use super::recorded::Recorded;
use super::target::Place;

/// Name this moment. Pruning keeps it
#[derive(clap::Args)]
pub struct Args {
    /// A name that does not read as a seq, an age or a time
    #[arg(required_unless_present = "list")]
    name: Option<String>,
    /// List the marks, oldest first
    #[arg(long, conflicts_with_all = ["name", "delete"])]
    list: bool,
    /// Remove the mark
    #[arg(long)]
    delete: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let recorded = Recorded::find(&place.or(None)?)?;
    let Some(name) = args.name else {
        return recorded.history()?.marks()?.iter().try_for_each(|mark| match args.json {
            true => out!("{}", json!({"name": mark.name, "seq": mark.seq, "time": time::rfc3339(mark.time)})),
            false => out!("{:>7}  {}  {}", mark.seq, time::local(mark.time), text::escape(mark.name.as_bytes())),
        });
    };
    if args.delete {
        return recorded.request(Request::Unmark(name));
    }
    let seq: Seq = recorded.request(Request::Mark(name.clone()))?;
    if args.json {
        out!("{}", json!({"name": name, "seq": seq}))
    } else {
        out!("marked {} at {seq}", text::escape(name.as_bytes()))
    }
}
