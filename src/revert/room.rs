//! Whether the disks have room for what a revert writes.

use std::path::Path;

use super::steps::Removals;
use super::target::{Target, WantedBody};
use crate::beneath::Root;
use crate::history::History;
use crate::{Context, Error, Result, text};

/// For the name and records of each file.
const OVERHEAD: u64 = 1024;
/// A daemon settles as it goes, and content that the store has already then takes no room again.
const SETTLED_BY: u64 = 1 << 30;

/// The free bytes of the directory's disk and of the store's.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    dir: u64,
    store: u64,
    is_one_disk: bool,
}

/// In bytes.
#[derive(Default)]
struct Needs {
    written: u64,
    largest: u64,
    /// What the directory holds more in the end, before anything is removed.
    growth: u64,
    removed: u64,
}

impl Room {
    pub fn measure(root: &Root, store: &Path) -> Result<Option<Self>> {
        let dir = rustix::fs::fstatvfs(root.fd()).context(|| "cannot tell how much room the directory has")?;
        let store = rustix::fs::statvfs(store).cannot("tell how much room there is in", store)?;
        let is_root = rustix::process::geteuid().is_root();
        let free = |disk: &rustix::fs::StatVfs| {
            disk.f_frsize.saturating_mul(if is_root { disk.f_bfree } else { disk.f_bavail })
        };
        // A mount hides its disk's device number, but passes on its size.
        let is_one_disk = dir.f_blocks == store.f_blocks && dir.f_bfree.abs_diff(store.f_bfree) < dir.f_blocks / 1000;
        // Some filesystems do not say.
        Ok((dir.f_blocks > 0 && store.f_blocks > 0).then(|| Self { dir: free(&dir), store: free(&store), is_one_disk }))
    }

    /// Fails if the target cannot be reached in any order.
    pub(super) fn order_for(self, target: &Target<'_>) -> Result<Removals> {
        if self.lack(&needs(target, |body| Ok(body.size()))?, Removals::Last).is_none() {
            return Ok(Removals::Last);
        }
        // Finding the holes takes reading, so it is done only now.
        let needs = needs(target, |body| data_size(target.history, body))?;
        if self.lack(&needs, Removals::Last).is_none() {
            return Ok(Removals::Last);
        }
        match self.lack(&needs, Removals::First) {
            None => Ok(Removals::First),
            Some(lack) => Err(Error {
                message: format!("nothing was changed, because {lack}"),
                ..Error::from(rustix::io::Errno::NOSPC).hint("make room, or name fewer paths")
            }),
        }
    }

    fn lack(self, needs: &Needs, removals: Removals) -> Option<String> {
        let freed = if removals == Removals::First { needs.removed } else { 0 };
        let for_store = needs.written.min(needs.largest.max(SETTLED_BY));
        let for_dir = needs.growth.saturating_add(needs.largest).min(needs.written);
        let short = |disk: &str, needed: u64, free: u64| {
            (needed > free).then(|| format!("{disk} needs {} and has {} free", text::size(needed), text::size(free)))
        };
        if self.is_one_disk {
            return short("the disk", for_dir.saturating_add(for_store).saturating_sub(freed), self.dir);
        }
        short("the directory's disk", for_dir.saturating_sub(freed), self.dir)
            .or_else(|| short("the store's disk", for_store, self.store))
    }
}

fn needs(target: &Target<'_>, size_of: impl Fn(&WantedBody) -> Result<u64>) -> Result<Needs> {
    let mut needs = Needs::default();
    for wish in target.wishes.values() {
        let old = wish.present.as_ref().map_or(0, |present| present.state.size);
        if wish.is_removal() {
            needs.removed = needs.removed.saturating_add(old);
        } else if wish.rewrites() || (wish.present.is_none() && !wish.to.is_empty()) {
            let size = size_of(&wish.body)?.saturating_add(OVERHEAD);
            needs.written = needs.written.saturating_add(size);
            needs.largest = needs.largest.max(size);
            needs.growth = needs.growth.saturating_add(size.saturating_sub(old));
        }
    }
    Ok(needs)
}

fn data_size(history: &History, body: &WantedBody) -> Result<u64> {
    if body.bytes.is_some() || body.size() < 1 << 20 {
        return Ok(body.size());
    }
    let mut size = 0;
    history.version(&body.version)?.stream(0, body.size(), &mut |_, bytes| {
        size += bytes.len() as u64;
        Ok(())
    })?;
    Ok(size)
}
