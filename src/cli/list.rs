use std::path::Path;

use everfs::store::registry;
use everfs::{Result, text};
use serde_json::{Map, Value, json};

use super::recorded::store_of;
use super::target::Mount;

/// List recorded directories and mounts
#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let print = |mode: Value, state: &str, path: &Path, store: Option<&Path>| {
        if !args.json {
            return out!("{:<10} {state:<10} {}", mode.as_str().unwrap_or("?"), text::path(path));
        }
        let mut object = Map::from_iter([
            ("mode".into(), mode),
            ("mounted".into(), (state == "mounted").into()),
            ("state".into(), state.into()),
        ]);
        text::put_path(&mut object, "path", path);
        store.into_iter().for_each(|store| text::put_path(&mut object, "store", store));
        out!("{}", Value::from(object))
    };
    let mut stores = registry::all()?;
    for mount in Mount::all()? {
        let dead = mount.is_dead();
        let store = store_of(&mount)
            .or_else(|| Some(stores.iter().find(|(_, config)| dead && config.dir == mount.mountpoint)?.0.clone()));
        stores.retain(|(known, _)| Some(known) != store.as_ref());
        let mode = if store.is_some() { json!("record") } else { json!(mount.mode().ok()) };
        print(mode, if dead { "dead" } else { "mounted" }, &mount.mountpoint, store.as_deref())?;
    }
    for (store, config) in stores {
        print(json!("record"), if config.dir.is_dir() { "unmounted" } else { "missing" }, &config.dir, Some(&store))?;
    }
    Ok(())
}
