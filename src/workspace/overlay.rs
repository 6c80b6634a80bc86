//! What a mounted workspace's threads share, and the locks on it.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::view::MergedView;
use crate::disk::Disk;
use crate::os::bell::Bell;
use crate::shell::{Invalidations, Listing, NodeId};

const LISTINGS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// Whether a power cut would leave the journal under its name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum JournalName {
    Unsynced,
    Durable,
}

/// A writable filesystem on top of a read-only one.
pub(crate) struct Overlay {
    pub(super) disk: Disk,
    /// The directory in which the workspace is kept.
    pub(super) home: PathBuf,
    pub(super) view: Mutex<MergedView>,
    /// Held during a flush, and taken before `view`.
    pub(super) flushing: Mutex<JournalName>,
    /// Set for good when a sync fails.
    pub(super) lost_sync: OnceLock<Errno>,
    pub(super) invalidations: Invalidations,
    /// Since then, a file that was open may not end where the kernel thinks.
    pub(super) has_discarded: AtomicBool,
    /// Rung when there may be something to tidy.
    pub(super) changed: Bell,
    /// The directories that are being listed. Taken after `view`.
    pub(super) listings: Mutex<LruCache<NodeId, Arc<Listing>>>,
}

impl Overlay {
    pub(crate) fn new(disk: &Disk, home: PathBuf, view: MergedView) -> Self {
        Self {
            disk: disk.clone(),
            home,
            view: Mutex::new(view),
            flushing: Mutex::new(JournalName::Unsynced),
            lost_sync: OnceLock::new(),
            invalidations: Invalidations::default(),
            has_discarded: AtomicBool::new(false),
            changed: Bell::default(),
            listings: Mutex::new(LruCache::new(LISTINGS)),
        }
    }
}
