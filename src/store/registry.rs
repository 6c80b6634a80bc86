//! Finds the store of a directory.
//!
//! Each recorded directory has an entry under the data directory, named after its path. The entry
//! is the store itself, or a symlink to one that was put elsewhere.

use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};

use super::names;
use super::{Config, Store, config};
use crate::beneath::Root;
use crate::disk::Disk;
use crate::os::paths;
use crate::time::Time;
use crate::{Context, Result, text};

/// Ends the name of a store that is being recovered.
const DRAFT: &str = "recovering";

fn entry_for(dir: &Path) -> Result<PathBuf> {
    Ok(paths::data_home()?.join(paths::label(dir)))
}

/// An entry whose store can be read.
struct Registered {
    entry: PathBuf,
    config: Config,
}

fn registered() -> Result<Vec<Registered>> {
    let Ok(listing) = paths::data_home()?.read_dir() else { return Ok(Vec::new()) };
    let mut found = Vec::new();
    for listed in listing.flatten() {
        let entry = listed.path();
        if let Ok(config) = Config::load(&entry) {
            found.push(Registered { entry, config });
        }
    }
    Ok(found)
}

/// Every known store, with its configuration, in the order of their directories.
pub(crate) fn all() -> Result<Vec<(PathBuf, Config)>> {
    let mut stores = Vec::new();
    for Registered { entry, config } in registered()? {
        stores.push((paths::resolve(&entry)?, config));
    }
    stores.sort_by_cached_key(|(store, config)| (config.dir.clone(), store.clone()));
    stores.dedup_by(|(store, _), (previous, _)| store == previous);
    Ok(stores)
}

/// Where the store of `dir` is or, if it has none, where it would go.
pub(crate) fn store_for(dir: &Path) -> Result<PathBuf> {
    let store = paths::resolve(&entry_for(dir)?)?;
    // It is still a link if the store that was put elsewhere is missing.
    Ok(store.read_link().unwrap_or(store))
}

/// The store of exactly `dir`. If `dir` was moved here while unmounted, its store follows it.
pub(crate) fn find(dir: &Path) -> Result<Option<PathBuf>> {
    let entry = entry_for(dir)?;
    let config = Config::load(&entry).ok();
    let exists = entry.is_symlink() || Store::exists(&entry);
    let is_own = exists && config.as_ref().is_none_or(|config| config.dir == dir);
    let never_moved = is_own && config.is_some_and(|config| Some(config.identity) == identity(dir));
    if !never_moved && let Some(old) = entry_left_behind(dir)? {
        return follow_move(dir, &old, &entry).map(Some);
    }
    if !is_own {
        return Ok(None);
    }
    // A directory that was deleted and made again goes on with the history of its path.
    store_for(dir).map(Some)
}

/// Moves the entry of `dir` from `old` to `new`, and returns where its store is.
fn follow_move(dir: &Path, old: &Path, new: &Path) -> Result<PathBuf> {
    // A store that is in use belongs to a mount whose parent was renamed.
    let Ok(store) = Store::open(old) else { return paths::resolve(old) };
    if old != new {
        set_aside(new)?;
        std::fs::rename(old, new).cannot("rename", old)?;
    }
    Store::resume(new, store.lock)?.configure(|config| config.dir = dir.into())?;
    store_for(dir)
}

fn identity(dir: &Path) -> Option<(u64, u32)> {
    Root::open(dir).and_then(|root| root.identity()).ok()
}

/// The directory beside `dir` that its store was recording, before that was renamed and `dir` took its place.
pub(crate) fn displaced_by(dir: &Path) -> Option<PathBuf> {
    let recorded = Config::load(&entry_for(dir).ok()?).ok()?.identity;
    let (inode, birth_time) = recorded;
    if birth_time == 0 || identity(dir) == Some(recorded) {
        return None;
    }
    let siblings = dir.parent()?.read_dir().ok()?.flatten().filter(|sibling| sibling.ino() == inode);
    siblings.map(|sibling| sibling.path()).find(|sibling| identity(sibling) == Some(recorded))
}

/// The entry that `dir` had under an earlier path.
fn entry_left_behind(dir: &Path) -> Result<Option<PathBuf>> {
    let Some(here) = identity(dir) else { return Ok(None) };
    let (_inode, birth_time) = here;
    // Without a birth time, a reused inode number could pass for the same directory.
    if birth_time == 0 {
        return Ok(None);
    }
    for Registered { entry, config } in registered()? {
        let has_moved_here = config.identity == here && config.dir != dir && identity(&config.dir) != Some(here);
        if has_moved_here && !is_draft(&entry) && is_in_same_subvolume(&config, dir) {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}

/// Tells the subvolumes of a Btrfs disk apart, also after a reboot. `None` on other disks.
pub(crate) fn subvolume(dir: &Path) -> Option<u64> {
    const BTRFS: u32 = 0x9123_683e;
    let is_btrfs = rustix::fs::statfs(dir).ok()?.f_type as u32 == BTRFS;
    if is_btrfs { rustix::fs::statvfs(dir).ok().map(|disk| disk.f_fsid) } else { None }
}

/// A snapshot has the inode numbers and birth times of its source, but nothing is ever renamed into one.
fn is_in_same_subvolume(config: &Config, dir: &Path) -> bool {
    let Some(here) = subvolume(dir) else { return true };
    // Where the store does not say, what is left of the old path does.
    let before = config.subvolume.or_else(|| subvolume(config.dir.ancestors().find(|above| above.exists())?));
    before == Some(here)
}

/// Frees the name of `entry`, and keeps what had it.
fn set_aside(entry: &Path) -> Result<()> {
    if entry.symlink_metadata().is_ok() {
        let aside = entry.with_extension(format!("before-{}", Time::now().as_nanos()));
        std::fs::rename(entry, &aside).cannot("rename", entry)?;
        tracing::warn!("this directory had another store, which is kept as {}", text::path(&aside));
    }
    Ok(())
}

/// Makes `store` the one that is found for `dir`. A store that was there before is kept.
pub(crate) fn register(dir: &Path, store: &Path) -> Result<()> {
    let entry = entry_for(dir)?;
    let home = paths::data_home()?;
    if paths::resolve(&entry)? == store {
        return Ok(());
    }
    std::fs::create_dir_all(&home).cannot("create", &home)?;
    // The path that the directory had before must not lead to its history any more.
    for Registered { entry: old, .. } in registered()? {
        if old.is_symlink() && paths::resolve(&old)? == store {
            std::fs::remove_file(&old).cannot("remove", &old)?;
        }
    }
    set_aside(&entry)?;
    std::os::unix::fs::symlink(store, &entry).cannot("create", &entry)?;
    Disk::real().sync(&home)
}

/// Where a store for `dir` is put together. It is not found for `dir` while it is there.
pub(crate) fn draft_for(dir: &Path) -> Result<PathBuf> {
    Ok(entry_for(dir)?.with_extension(DRAFT))
}

pub(crate) fn is_draft(store: &Path) -> bool {
    store.extension().is_some_and(|extension| extension == DRAFT)
}

/// Whether a recovery into this very directory has begun, and not finished.
pub(crate) fn is_half_recovered(dir: &Path) -> bool {
    let config = draft_for(dir).and_then(|draft| Config::load(&draft));
    config.is_ok_and(|config| Some(config.identity) == identity(dir))
}

/// Makes what is at [`draft_for`] the store of `dir`, and returns where that is. A store that was there is kept.
pub(crate) fn put_in_place(dir: &Path) -> Result<PathBuf> {
    let entry = entry_for(dir)?;
    set_aside(&entry)?;
    std::fs::rename(draft_for(dir)?, &entry).cannot("create", &entry)?;
    Disk::real().sync(&paths::data_home()?)?;
    Ok(entry)
}

/// The store of `dir`, and those that it had before and that were set aside.
pub(crate) fn all_of(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut stores = Vec::new();
    if let Some(current) = find(dir)? {
        stores.push(current);
    }
    for (store, config) in all()? {
        if config.dir == dir && !stores.contains(&store) {
            stores.push(store);
        }
    }
    Ok(stores)
}

/// Deletes a store and the entries that lead to it. If that is cut short, it can be done again.
/// Returns what lay in its directory and was no part of it, which stays.
pub(crate) fn delete(store: Store) -> Result<Vec<PathBuf>> {
    let mut links = Vec::new();
    for Registered { entry, .. } in registered()? {
        if entry.is_symlink() && paths::resolve(&entry)? == store.dir {
            links.push(entry);
        }
    }
    let mut left = Vec::new();
    for listed in store.dir.read_dir().cannot("read", &store.dir)? {
        let listed = listed.cannot("read", &store.dir)?;
        let name = listed.file_name();
        if name == config::FILE || name == "lost+found" {
            continue;
        }
        // A directory that was given with `--store` may have been used for other things since.
        if links.is_empty() || name.to_str().is_some_and(names::is_of_store) {
            store.disk.remove(&listed.path())?;
        } else {
            left.push(listed.path());
        }
    }
    for link in links {
        std::fs::remove_file(&link).cannot("remove", &link)?;
    }
    // Last, because this file is what makes the directory a store.
    store.disk.remove(&store.dir.join(config::FILE))?;
    store.disk.sync(&store.dir)?;
    // It stays if it is the top of a disk.
    let _ = std::fs::remove_dir(&store.dir);
    Ok(left)
}
