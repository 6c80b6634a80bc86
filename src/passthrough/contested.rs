//! The names that were lately changed beneath the mount, of which the kernel is told to cache nothing.
//!
//! Dropping the cache takes a moment. vim saves by a relative path, beneath, and at once asks for the file's time by its
//! whole path, through the mount. Given the old time, it would warn of a foreign change at its next save.

use std::hash::BuildHasher;
use std::num::NonZeroUsize;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::shell::Slot;

/// Each use of such a name costs a request, so a checkout made beneath must not slow down the whole tree.
const MOST_NAMES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// By their hashes: a mix-up only costs requests.
pub(super) struct ContestedNames(LruCache<u64, ()>);

fn hash_of(slot: Slot<'_>) -> u64 {
    FxBuildHasher.hash_one((slot.parent, slot.name))
}

impl ContestedNames {
    pub(super) fn new() -> Self {
        Self(LruCache::new(MOST_NAMES))
    }

    pub(super) fn add(&mut self, slot: Slot<'_>) {
        self.0.put(hash_of(slot), ());
    }

    pub(super) fn has(&self, slot: Slot<'_>) -> bool {
        !self.0.is_empty() && self.0.contains(&hash_of(slot))
    }
}
