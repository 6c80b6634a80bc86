//! Keeps inflated blobs between reads: small ones in memory, large ones in nameless files.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use gix::objs::Kind;
use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::MemfdFlags;

use super::{ObjectId, Objects, large};
use crate::shell::{FsError, FsResult, slice};
use crate::{Error, Result};

/// What one cache entry costs beyond its bytes.
const OVERHEAD: u64 = 128;
const MAX_LARGE_FILES: usize = 64;
/// Above this many bytes on disk, large blobs that nobody is reading make room.
const MAX_LARGE_BYTES: u64 = 4 << 30;
/// How long a large blob stays after its last read while room is short.
const BEING_READ: Duration = Duration::from_secs(2);
/// How long it stays otherwise.
const IDLE: Duration = Duration::from_secs(60);

/// Empty until the blob is inflated. Locked while it is filled, so that readers of one blob
/// inflate it once between them.
type LazyFile = Mutex<Option<Arc<File>>>;

struct LargeBlob {
    file: Arc<LazyFile>,
    size: u64,
    used: Instant,
}

impl LargeBlob {
    fn is_unused_for(&self, time: Duration) -> bool {
        let is_in_use = Arc::strong_count(&self.file) > 1;
        !is_in_use && self.used.elapsed() > time
    }
}

struct SmallBlobs {
    blobs: LruCache<ObjectId, Arc<Vec<u8>>>,
    /// The sum of their costs.
    bytes: u64,
}

impl SmallBlobs {
    fn cost(blob: &[u8]) -> u64 {
        blob.len() as u64 + OVERHEAD
    }

    /// Older blobs make room. The new one stays even if it is over the budget alone.
    fn insert(&mut self, id: ObjectId, blob: Arc<Vec<u8>>, budget: u64) {
        let cost = Self::cost(&blob);
        let is_new = self.blobs.put(id, blob).is_none();
        if is_new {
            self.bytes += cost;
        }
        while self.bytes > budget && self.blobs.len() > 1 {
            let Some((_, oldest)) = self.blobs.pop_lru() else { break };
            self.bytes -= Self::cost(&oldest);
        }
    }
}

pub(crate) struct Blobs {
    /// How many bytes the small blobs may take.
    budget: u64,
    small: Mutex<SmallBlobs>,
    large: Mutex<LruCache<ObjectId, LargeBlob>>,
    /// Held while a large delta is resolved, which takes the whole object in memory.
    resolving: Mutex<()>,
    large_inflated: AtomicU64,
}

pub(crate) fn nameless_file() -> Result<File> {
    // Not /tmp, which is often memory. That is the last resort.
    let dir = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    if let Ok(on_disk) = tempfile::tempfile_in(dir) {
        return Ok(on_disk);
    }
    let in_memory = rustix::fs::memfd_create("everfs-blob", MemfdFlags::CLOEXEC)?;
    Ok(File::from(in_memory))
}

impl Blobs {
    pub(crate) fn new(budget: u64) -> Self {
        let small = Mutex::new(SmallBlobs { blobs: LruCache::unbounded(), bytes: 0 });
        Self {
            budget,
            small,
            large: Mutex::new(LruCache::unbounded()),
            resolving: Mutex::new(()),
            large_inflated: 0.into(),
        }
    }

    pub(crate) fn large_inflated(&self) -> u64 {
        self.large_inflated.load(Ordering::Relaxed)
    }

    /// `length` is the size of the whole blob.
    pub(crate) fn read(
        &self,
        objects: &Objects,
        id: ObjectId,
        length: u64,
        offset: u64,
        size: u32,
    ) -> FsResult<Vec<u8>> {
        let largest_small = (self.budget / 16).clamp(1 << 20, 16 << 20);
        if length <= largest_small {
            let blob = self.small(objects, id)?;
            return Ok(slice(&blob, offset, size));
        }
        let failed = |error: Error| FsError::Failed(format!("cannot inflate blob {id} to a temporary file: {error}"));
        let file = self.large(objects, id, length).map_err(failed)?;
        let remaining = length.saturating_sub(offset);
        let mut data = vec![0; remaining.min(size.into()) as usize];
        file.read_exact_at(&mut data, offset)?;
        Ok(data)
    }

    fn small(&self, objects: &Objects, id: ObjectId) -> FsResult<Arc<Vec<u8>>> {
        if let Some(blob) = self.small.lock().blobs.get(&id) {
            return Ok(blob.clone());
        }
        let blob = Arc::new(objects.read(id, Kind::Blob)?);
        self.small.lock().insert(id, blob.clone(), self.budget);
        Ok(blob)
    }

    fn large(&self, objects: &Objects, id: ObjectId, size: u64) -> Result<Arc<File>> {
        let lazy_file = self.use_large(id, size);
        let mut inflated = lazy_file.lock();
        if let Some(file) = &*inflated {
            return Ok(file.clone());
        }
        self.trim();
        let file = Arc::new(self.inflate(objects, id, size)?);
        *inflated = Some(file.clone());
        Ok(file)
    }

    /// Finds or adds a large blob's place in the cache, and marks it as just used.
    fn use_large(&self, id: ObjectId, size: u64) -> Arc<LazyFile> {
        let mut large = self.large.lock();
        let blob = large.get_or_insert_mut(id, || LargeBlob { file: Arc::default(), size, used: Instant::now() });
        blob.used = Instant::now();
        blob.file.clone()
    }

    fn inflate(&self, objects: &Objects, id: ObjectId, size: u64) -> Result<File> {
        let mut file = nameless_file()?;
        let was_streamed = large::stream(objects, id, size, &mut file)?;
        if !was_streamed {
            let _one_at_a_time = self.resolving.lock();
            let whole = objects.read(id, Kind::Blob)?;
            file.write_all(&whole)?;
        }
        self.large_inflated.fetch_add(1, Ordering::Relaxed);
        Ok(file)
    }

    /// Gives back the disk space of large blobs that are no longer being read.
    pub(crate) fn trim(&self) {
        let mut large = self.large.lock();
        while let Some((_, oldest)) = large.peek_lru() {
            let bytes = large.iter().map(|(_, blob)| blob.size).fold(0, u64::saturating_add);
            let patience = if bytes > MAX_LARGE_BYTES { BEING_READ } else { IDLE };
            let should_go = oldest.is_unused_for(patience) || large.len() > MAX_LARGE_FILES;
            if !should_go {
                break;
            }
            large.pop_lru();
        }
    }
}
