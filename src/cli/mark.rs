use serde_json::json;

use crate::operations::{Invocation, marks};
use crate::{Result, text, time};

/// Name this moment. Pruning keeps it
#[derive(clap::Args)]
pub(super) struct Args {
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

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let Some(name) = &args.name else { return list(invocation, &args) };
    if args.delete {
        return marks::remove(invocation, name);
    }
    let seq = marks::add(invocation, name)?;
    if args.json {
        out!("{}", json!({"name": name, "seq": seq}))
    } else {
        out!("marked {} at {seq}", text::escape(name.as_bytes()))
    }
}

fn list(invocation: &Invocation, args: &Args) -> Result<()> {
    for mark in marks::list(invocation)? {
        if args.json {
            out!("{}", json!({"name": mark.name, "seq": mark.seq, "time": time::rfc3339(mark.time)}))?;
        } else {
            out!("{:>7}  {}  {}", mark.seq, time::local(mark.time), text::escape(mark.name.as_bytes()))?;
        }
    }
    Ok(())
}
