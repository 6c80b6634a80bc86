//! Work off the request path: promoting quiet files to blobs, flushing what is due, and compacting the journal.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::content;
use super::flush::{FlushScope, sync_content};
use super::journal::SpaceEffect;
use super::overlay::{JournalName, Overlay};
use super::tree::{Body, DataHash, DataId, OverlayNode};
use super::view::MergedView;
use crate::shell::{FsResult, NodeId};

pub(crate) const QUIET: Duration = Duration::from_secs(1);
/// A larger file stays hot: hashing it would cost more than sharing is likely to save.
const MAX_PROMOTED: u64 = 64 << 20;

/// What a round of tidying left.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tidied {
    AllThatWasDue,
    MoreIsDue,
}

/// The body that a node may be given, as long as it is still hot in `own`.
struct Promotion {
    own: DataId,
    blob: Body,
}

impl Overlay {
    /// Does a bounded amount of what is due.
    pub(super) fn tidy(&self) -> FsResult<Tidied> {
        self.promote_quiet_files();

        let view = self.view.lock();
        let is_bloated = view.journal.is_bloated();
        let owed = &view.content.owed;
        let flush_is_due = is_bloated || !owed.garbage.is_empty() || !owed.urgent.is_empty();
        let more_are_quiet = view.hot.values().any(|written| written.elapsed() >= QUIET);
        drop(view);

        if flush_is_due {
            self.flush_to_disk(FlushScope::Needed)?;
        }
        if is_bloated {
            self.compact_journal()?;
        }
        Ok(if more_are_quiet { Tidied::MoreIsDue } else { Tidied::AllThatWasDue })
    }

    fn compact_journal(&self) -> FsResult<()> {
        let mut journal_name = self.flushing.lock();
        *journal_name = JournalName::Unsynced;
        let view = &mut *self.view.lock();
        Ok(view.journal.compact(&view.state)?)
    }

    fn promote_quiet_files(&self) {
        let started = Instant::now();
        let hot = self.view.lock().hot.clone();
        for (id, written) in hot {
            if written.elapsed() < QUIET {
                continue;
            }
            self.promote(id, written);
            if started.elapsed() > QUIET / 4 {
                break;
            }
        }
    }

    /// Gives a quiet file its hash, and lets it share a blob that has the same.
    fn promote(&self, id: NodeId, written: Instant) {
        let mut view = self.view.lock();
        let promotion = self.plan_promotion(&mut view, id);
        // It may have been written again while the lock was let go.
        if view.hot.get(&id) != Some(&written) {
            return;
        }
        view.hot.remove(&id);
        let Some(node) = view.state.tree.nodes.get(&id) else { return };
        let mut node = OverlayNode::clone(node);
        node.writing = false;
        if let Some(Promotion { own, blob }) = promotion
            && node.body == Body::Hot(own)
        {
            node.body = blob;
        }
        // If the disk is full it stays hot, which loses nothing.
        let _ = view.put(id, node, SpaceEffect::MayTake);
    }

    /// Lets go of the lock while it reads. `None` for a file that is not to become a blob.
    fn plan_promotion(&self, view: &mut MutexGuard<'_, MergedView>, id: NodeId) -> Option<Promotion> {
        let node = view.state.tree.nodes.get(&id)?;
        if node.nlink == 0 || node.size > MAX_PROMOTED {
            return None;
        }
        let own = node.body.data()?;
        let dir = view.content.dir.clone();
        let hash = MutexGuard::unlocked(view, || hash_of(&dir, own))?;
        let candidate = view.content.blob(&hash);
        let twin = MutexGuard::unlocked(view, || candidate.filter(|twin| self.prepare_to_share(&dir, *twin, hash)));
        let data = match twin {
            // The twin too may have been written or dropped meanwhile.
            Some(twin) if view.content.blob(&hash) == Some(twin) => twin,
            _ => own,
        };
        Some(Promotion { own, blob: Body::Blob(data, hash) })
    }

    /// Returns whether `twin` can stand in for a file that has this hash.
    fn prepare_to_share(&self, dir: &Path, twin: DataId, hash: DataHash) -> bool {
        // A power cut can leave a blob that does not match its hash.
        if hash_of(dir, twin) != Some(hash) {
            return false;
        }
        // Any part of the file may have been synced, so the twin must be too.
        self.durably(|| sync_content(&self.disk, dir, &HashSet::from([twin]))).is_ok()
    }
}

fn hash_of(dir: &Path, data: DataId) -> Option<DataHash> {
    let file = File::open(content::path(dir, data)).ok()?;
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(file.take(MAX_PROMOTED + 1)).ok()?;
    Some(hasher.finalize().into())
}
