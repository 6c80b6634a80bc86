//! Finds the store of a directory.
//!
//! Each recorded directory has an entry under the data directory, named after its path. The entry
//! is the store itself, or a symlink to one that was put elsewhere.

use std::path::{Path, PathBuf};

use super::{Config, Store};
use crate::beneath::Root;
use crate::disk::Disk;
use crate::os::paths;
use crate::{Context, Result};

fn entry_for(dir: &Path) -> Result<PathBuf> {
    Ok(paths::data_home()?.join(paths::label(dir)))
}

/// Every entry whose store can be read.
fn entries() -> Result<Vec<(PathBuf, Config)>> {
    let entries = paths::data_home()?.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    Ok(entries.filter_map(|entry| Config::load(&entry).ok().map(|config| (entry, config))).collect())
}

/// Every known store, with its configuration.
pub fn all() -> Result<Vec<(PathBuf, Config)>> {
    let resolved = entries()?.into_iter().map(|(entry, config)| Ok((paths::resolve(&entry)?, config)));
    let mut stores = resolved.collect::<Result<Vec<_>>>()?;
    stores.sort_by(|a, b| (&a.1.dir, &a.0).cmp(&(&b.1.dir, &b.0)));
    stores.dedup_by(|a, b| a.0 == b.0);
    Ok(stores)
}

/// Where the store of `dir` is or, if it has none, where it would go.
pub fn store_for(dir: &Path) -> Result<PathBuf> {
    paths::resolve(&entry_for(dir)?)
}

/// The store of exactly `dir`. If `dir` was moved here while unmounted, its store follows it.
pub fn find(dir: &Path) -> Result<Option<PathBuf>> {
    let entry = entry_for(dir)?;
    let config = Config::load(&entry).ok();
    let is_own =
        (entry.is_symlink() || Store::exists(&entry)) && config.as_ref().is_none_or(|config| config.dir == dir);
    let never_moved = is_own && config.is_some_and(|config| Some(config.identity) == identity(dir));
    if !never_moved && let Some(old) = entry_left_behind(dir)? {
        // A store that is in use belongs to a mount whose parent was renamed.
        let Ok(store) = Store::open(&old) else { return paths::resolve(&old).map(Some) };
        if old != entry {
            set_aside(&entry)?;
            std::fs::rename(&old, &entry).cannot("rename", &old)?;
        }
        Store::resume(&entry, store.lock)?.configure(|config| config.dir = dir.into())?;
        return store_for(dir).map(Some);
    }
    // A directory that was deleted and made again goes on with the history of its path.
    is_own.then(|| store_for(dir)).transpose()
}

fn identity(dir: &Path) -> Option<(u64, u32)> {
    Root::open(dir).and_then(|root| root.identity()).ok()
}

/// The entry that `dir` had under an earlier path.
fn entry_left_behind(dir: &Path) -> Result<Option<PathBuf>> {
    // Without a birth time, a reused inode number could pass for the same directory.
    let Some(here) = identity(dir).filter(|(_, born)| *born != 0) else { return Ok(None) };
    let moved = |config: &Config| config.identity == here && config.dir != dir && identity(&config.dir) != Some(here);
    Ok(entries()?.into_iter().find(|(_, config)| moved(config)).map(|(entry, _)| entry))
}

fn set_aside(entry: &Path) -> Result<()> {
    if entry.symlink_metadata().is_ok() {
        let aside = entry.with_extension(format!("before-{}", crate::time::Time::now().as_nanos()));
        std::fs::rename(entry, &aside).cannot("rename", entry)?;
        tracing::warn!("this directory had another store, which is kept as {}", crate::text::path(&aside));
    }
    Ok(())
}

/// Makes `store` the one that is found for `dir`. A store that was there before is kept.
pub fn register(dir: &Path, store: &Path) -> Result<()> {
    let (entry, home) = (entry_for(dir)?, paths::data_home()?);
    if paths::resolve(&entry)? == store {
        return Ok(());
    }
    std::fs::create_dir_all(&home).cannot("create", &home)?;
    // The path that the directory had before must not lead to its history any more.
    for (old, _) in entries()? {
        if old.is_symlink() && paths::resolve(&old)? == store {
            std::fs::remove_file(&old).cannot("remove", &old)?;
        }
    }
    set_aside(&entry)?;
    std::os::unix::fs::symlink(store, &entry).cannot("create", &entry)?;
    Disk::real().sync(&home)
}
