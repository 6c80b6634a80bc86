use serde_json::{Map, Value};

use crate::operations::list::{self, Listed, Mode, Presence};
use crate::{Result, text};

/// List recorded directories and mounts
#[derive(clap::Args)]
pub(super) struct Args {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    for listed in list::list()? {
        if args.json {
            out!("{}", to_json(&listed))?;
        } else {
            let mode = listed.mode.map_or("?", Mode::name);
            let enabled = if listed.enabled { "  (enabled)" } else { "" };
            out!("{mode:<10} {:<10} {}{enabled}", listed.presence.name(), text::path(&listed.path))?;
        }
    }
    Ok(())
}

fn to_json(listed: &Listed) -> Value {
    let mut object = Map::new();
    object.insert("mode".into(), listed.mode.map(Mode::name).into());
    object.insert("mounted".into(), matches!(listed.presence, Presence::Mounted | Presence::Stuck).into());
    object.insert("state".into(), listed.presence.name().into());
    text::put_path(&mut object, "path", &listed.path);
    if let Some(store) = &listed.store {
        text::put_path(&mut object, "store", store);
    }
    object.insert("enabled".into(), listed.enabled.into());
    object.into()
}
