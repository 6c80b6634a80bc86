use std::path::{Path, PathBuf};

use everfs::record::offline_status;
use everfs::{Result, text};
use serde_json::{Map, Value, json};

use super::recorded::Recorded;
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

fn describe(path: &Path) -> Result<Map<String, Value>> {
    if let Some(mount) = Mount::holding(path)?.filter(|mount| !mount.is_dead()) {
        return mount.status();
    }
    let recorded = Recorded::find(path)?;
    if let Some(mount) = &recorded.mount {
        return mount.status();
    }
    let fields = [("mode", json!("record")), ("mounted", json!(false)), ("pid", Value::Null), ("upgrades", json!(0))];
    let mut status = Map::from_iter(fields.map(|(key, value)| (key.into(), value)));
    status.extend(offline_status(recorded.store_dir(), recorded.history()?.seq)?);
    let dead = recorded
        .dead
        .then_some("its daemon has died and left a dead mount; `everfs mount` or `everfs unmount` clears it");
    status.insert("warnings".into(), dead.into_iter().collect());
    Ok(status)
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let status = describe(&place.or(args.path.as_deref())?)?;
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
