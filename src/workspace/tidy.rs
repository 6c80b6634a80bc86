//! Work off the request path: syncing, deleting unused content, and promoting quiet files to blobs.

use std::collections::HashSet;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::content;
use super::overlay::Overlay;
use super::tree::{Body, DataId, Hash, Node};
use crate::disk::Disk;
use crate::shell::{FsResult, NodeId};

pub const QUIET: Duration = Duration::from_secs(1);
/// A larger file stays hot: hashing it would cost more than sharing is likely to save.
const MAX_PROMOTED: u64 = 64 << 20;
/// For more files than this, one sync of the whole disk is quicker than one for each.
const MANY: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Flush {
    /// The journal, and the content that is urgent.
    Needed,
    Everything,
}

fn sync(disk: &Disk, dir: &Path, files: &HashSet<DataId>) -> std::io::Result<()> {
    if files.len() > MANY {
        return Ok(rustix::fs::syncfs(File::open(dir)?)?);
    }
    for data in files {
        match File::open(content::path(dir, *data)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => disk.sync_all(&file?)?,
        }
    }
    if files.is_empty() { Ok(()) } else { disk.sync_all(&File::open(dir)?) }
}

/// Syncs the name of the journal, and of the directories that were made to hold it.
fn sync_names(disk: &Disk, content_dir: &Path) -> std::io::Result<()> {
    content_dir
        .ancestors()
        .skip(1)
        .take(4)
        .filter_map(|dir| File::open(dir).ok())
        .try_for_each(|dir| disk.sync_all(&dir))
}

fn hash(dir: &Path, data: DataId) -> Option<Hash> {
    let file = File::open(content::path(dir, data)).ok()?;
    Some(blake3::Hasher::new().update_reader(std::io::Read::take(file, MAX_PROMOTED + 1)).ok()?.finalize().into())
}

impl Overlay {
    /// A sync that the disk fails is final: the kernel may have dropped the pages, and a second one
    /// would then succeed without having written them.
    pub(super) fn durably(&self, sync: impl FnOnce() -> std::io::Result<()>) -> std::io::Result<()> {
        self.lost_sync.get().map_or(Ok(()), |&errno| Err(errno))?;
        self.disk.before_change().and_then(|()| sync()).inspect_err(|error| {
            if let Some(errno @ (Errno::IO | Errno::NOSPC | Errno::DQUOT)) = Errno::from_io_error(error) {
                let _ = self.lost_sync.set(errno);
            }
        })
    }

    /// Content goes first, then the journal that names it, and only then is garbage deleted.
    pub(super) fn flush_to_disk(&self, what: Flush) -> FsResult<()> {
        let mut names_synced = self.flushing.lock();
        let mut pending = self.pending.lock();
        let garbage = pending.content.take_garbage();
        let owed = &mut pending.content.owed;
        let mut files = std::mem::take(&mut owed.urgent);
        if what == Flush::Everything {
            files.extend(&owed.unsynced);
        }
        files.iter().for_each(|data| _ = owed.unsynced.remove(data));
        let (dir, sync_journal) = (pending.content.dir.clone(), pending.journal.syncer());
        drop(pending);
        let names = |()| if *names_synced { Ok(()) } else { sync_names(&self.disk, &dir) };
        if let Err(error) =
            self.durably(|| sync(&self.disk, &dir, &files).and_then(|()| sync_journal()).and_then(names))
        {
            let owed = &mut self.pending.lock().content.owed;
            owed.urgent.extend(files);
            owed.garbage.extend(garbage);
            return Err(error.into());
        }
        *names_synced = true;
        for data in garbage {
            // What stays behind is found again at the next mount.
            let _ = std::fs::remove_file(content::path(&dir, data));
        }
        Ok(())
    }

    /// Does a bounded amount of what is due, and returns whether more is.
    pub(super) fn tidy(&self) -> FsResult<bool> {
        let started = Instant::now();
        let hot = self.pending.lock().hot.clone();
        for (id, written) in hot.into_iter().filter(|(_, written)| written.elapsed() >= QUIET) {
            self.promote(id, written);
            if started.elapsed() > QUIET / 4 {
                break;
            }
        }
        let pending = self.pending.lock();
        let (owed, bloated) = (&pending.content.owed, pending.journal.is_bloated());
        let due = bloated || !owed.garbage.is_empty() || !owed.urgent.is_empty();
        let more = pending.hot.values().any(|written| written.elapsed() >= QUIET);
        drop(pending);
        if due {
            self.flush_to_disk(Flush::Needed)?;
        }
        if bloated {
            let mut names_synced = self.flushing.lock();
            *names_synced = false;
            let pending = &mut *self.pending.lock();
            pending.journal.compact(&pending.state)?;
        }
        Ok(more)
    }

    /// Gives a quiet file its hash, and lets it share a blob that has the same.
    fn promote(&self, id: NodeId, written: Instant) {
        let mut pending = self.pending.lock();
        let dir = pending.content.dir.clone();
        let node = pending.state.tree.nodes.get(&id).filter(|node| node.nlink > 0 && node.size <= MAX_PROMOTED);
        let own = node.and_then(|node| node.body.data());
        let found = own.and_then(|own| {
            let sum = MutexGuard::unlocked(&mut pending, || hash(&dir, own))?;
            let twin = pending.content.blob(&sum);
            // A power cut can leave a blob that does not match its hash, so check before sharing
            // it. And any part of this file may have been synced, so the twin must be too.
            let fit = |twin: &DataId| {
                hash(&dir, *twin) == Some(sum) && self.durably(|| sync(&self.disk, &dir, &[*twin].into())).is_ok()
            };
            let twin = MutexGuard::unlocked(&mut pending, || twin.filter(fit));
            let still_fit = pending.content.blob(&sum) == twin;
            Some((own, Body::Blob(twin.filter(|_| still_fit).unwrap_or(own), sum)))
        });
        if pending.hot.get(&id) != Some(&written) {
            return;
        }
        pending.hot.remove(&id);
        let Some(node) = pending.state.tree.nodes.get(&id).map(|node| Node::clone(node)) else { return };
        let blob = found.filter(|(own, _)| node.body == Body::Hot(*own)).map(|(_, blob)| blob);
        // If the disk is full it stays hot, which loses nothing.
        let _ = pending.put(id, Node { body: blob.unwrap_or(node.body.clone()), writing: false, ..node }, false);
    }
}
