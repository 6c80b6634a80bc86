use std::path::PathBuf;

use everfs::{Result, text};
use serde_json::Value;

use super::target::{Mount, Place};

/// Describe a mount or a recorded directory
#[derive(clap::Args)]
pub struct Args {
    /// A path in the directory or mount [default: the current directory]
    path: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let status = Mount::require(&place.or(args.path.as_deref())?)?.status()?;
    if args.json {
        return out!("{}", Value::from(status));
    }
    for (key, value) in &status {
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        for value in values {
            let shown = match value {
                Value::Null | Value::Object(_) => continue,
                Value::String(value) => text::escape(value.as_bytes()),
                Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
                Value::Number(n) if key.ends_with("_bytes") => text::size(n.as_u64().unwrap_or_default()),
                other => other.to_string(),
            };
            out!("{key:<14} {shown}")?;
        }
    }
    Ok(())
}
