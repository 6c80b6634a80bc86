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

use super::{ObjectId, Objects, large};
use crate::shell::{FsError, FsResult, slice};
use crate::{Error, Result};

/// What one cache entry costs beyond its bytes.
const OVERHEAD: u64 = 128;
const MAX_LARGE_FILES: usize = 64;
/// Above this many bytes on disk, large blobs that nobody is reading make room.
const MAX_LARGE_BYTES: u64 = 4 << 30;
const BEING_READ: Duration = Duration::from_secs(2);
const IDLE: Duration = Duration::from_secs(60);

struct Large {
    /// Locked while it is filled, so that readers of one blob inflate it once between them.
    file: Arc<Mutex<Option<Arc<File>>>>,
    size: u64,
    used: Instant,
}

struct Small {
    blobs: LruCache<ObjectId, Arc<Vec<u8>>>,
    bytes: u64,
}

pub struct Blobs {
    budget: u64,
    small: Mutex<Small>,
    large: Mutex<LruCache<ObjectId, Large>>,
    /// Held while a large delta is resolved, which takes the whole object in memory.
    resolving: Mutex<()>,
    large_inflated: AtomicU64,
}

impl Blobs {
    pub fn new(budget: u64) -> Self {
        let small = Mutex::new(Small { blobs: LruCache::unbounded(), bytes: 0 });
        Self {
            budget,
            small,
            large: Mutex::new(LruCache::unbounded()),
            resolving: Mutex::new(()),
            large_inflated: 0.into(),
        }
    }

    pub fn large_inflated(&self) -> u64 {
        self.large_inflated.load(Ordering::Relaxed)
    }

    /// `length` is the size of the whole blob.
    pub fn read(&self, objects: &Objects, id: ObjectId, length: u64, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        if length <= (self.budget / 16).clamp(1 << 20, 16 << 20) {
            return Ok(slice(&self.small(objects, id)?, offset, size));
        }
        let failed = |error: Error| FsError::Failed(format!("cannot inflate blob {id} to a temporary file: {error}"));
        let file = self.large(objects, id, length).map_err(failed)?;
        let mut data = vec![0; length.saturating_sub(offset).min(size.into()) as usize];
        file.read_exact_at(&mut data, offset)?;
        Ok(data)
    }

    fn small(&self, objects: &Objects, id: ObjectId) -> FsResult<Arc<Vec<u8>>> {
        if let Some(blob) = self.small.lock().blobs.get(&id) {
            return Ok(blob.clone());
        }
        let blob = Arc::new(objects.read(id, Kind::Blob)?);
        let mut small = self.small.lock();
        if small.blobs.put(id, blob.clone()).is_none() {
            small.bytes += blob.len() as u64 + OVERHEAD;
        }
        while small.bytes > self.budget && small.blobs.len() > 1 {
            small.bytes -= small.blobs.pop_lru().map_or(0, |(_, old)| old.len() as u64 + OVERHEAD);
        }
        Ok(blob)
    }

    fn large(&self, objects: &Objects, id: ObjectId, size: u64) -> Result<Arc<File>> {
        let slot = {
            let mut large = self.large.lock();
            let entry = large.get_or_insert_mut(id, || Large { file: Arc::default(), size, used: Instant::now() });
            entry.used = Instant::now();
            entry.file.clone()
        };
        let mut slot = slot.lock();
        if let Some(file) = &*slot {
            return Ok(file.clone());
        }
        self.trim();
        // Not /tmp, which is often memory. That is the last resort.
        let dir = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
        let in_memory = |_| rustix::fs::memfd_create("everfs-blob", rustix::fs::MemfdFlags::CLOEXEC).map(File::from);
        let mut file = tempfile::tempfile_in(dir).or_else(in_memory)?;
        if !large::stream(objects, id, size, &mut file)? {
            let _one_at_a_time = self.resolving.lock();
            file.write_all(&objects.read(id, Kind::Blob)?)?;
        }
        self.large_inflated.fetch_add(1, Ordering::Relaxed);
        Ok(slot.insert(Arc::new(file)).clone())
    }

    /// Gives back the disk space of large blobs that are no longer being read.
    pub fn trim(&self) {
        let mut large = self.large.lock();
        while let Some((_, oldest)) = large.peek_lru() {
            let crowded = large.iter().map(|(_, blob)| blob.size).fold(0, u64::saturating_add) > MAX_LARGE_BYTES;
            let in_use = Arc::strong_count(&oldest.file) > 1;
            let idle = !in_use && oldest.used.elapsed() > if crowded { BEING_READ } else { IDLE };
            if !idle && large.len() <= MAX_LARGE_FILES {
                break;
            }
            large.pop_lru();
        }
    }
}
