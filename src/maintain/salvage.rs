//! Sets a damaged raw journal aside.

use std::path::PathBuf;

use crate::store::{Store, frames};
use crate::time::Time;
use crate::{Context, Result};

/// How the name of a copy begins.
const SALVAGED: &str = "damaged-raw-";

/// Gives up the raw journal from its first damaged frame on, keeping a copy. Returns where that is.
pub(crate) fn salvage_raw(store: &Store) -> Result<PathBuf> {
    let raw = store.raw_dir();
    let aside = store.dir.join(format!("{SALVAGED}{}", Time::now().secs));
    for dir in [&raw, &aside] {
        std::fs::create_dir_all(dir).cannot("create", &aside)?;
    }
    for segment in frames::segments(&raw)? {
        let copy = frames::segment_path(&aside, segment);
        std::fs::copy(frames::segment_path(&raw, segment), copy).cannot("copy to", &aside)?;
    }
    store.disk.write_cell(&store.durable_path(), &store.head()?.raw)?;
    Ok(aside)
}

/// Removes the copies that [`salvage_raw`] has kept.
pub(super) fn drop_salvaged(store: &Store) -> Result<()> {
    for entry in store.dir.read_dir().cannot("read", &store.dir)?.flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(SALVAGED.as_bytes()) {
            store.disk.remove(&entry.path())?;
        }
    }
    Ok(())
}
