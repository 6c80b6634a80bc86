//! Remembers what was found in each distinct content, so that none is searched twice.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::scanner::{LineStart, Scanned, Scanner};
use crate::Result;
use crate::history::reader::History;
use crate::store::extents::Extents;

/// A file of this size is known by where its parts are stored. A smaller one lies in the journal once for each
/// save, and is known only by its bytes.
const STORED_ONCE: u64 = 4096;
/// In bytes. Past this many matching lines, further contents with a match are searched again when they recur.
const BUDGET: usize = 32 << 20;
/// What a remembered line costs besides its text.
const COST_OF_A_LINE: usize = 64;

#[derive(Default)]
struct Known {
    contents: FxHashMap<blake3::Hash, Arc<Scanned>>,
    spent: usize,
}

/// The threads of one search share it.
#[derive(Default)]
pub(super) struct Memo(Mutex<Known>);

impl Memo {
    pub(super) fn scan(
        &self,
        history: &History,
        scanner: &mut Scanner,
        extents: &Extents,
        size: u64,
    ) -> Result<Arc<Scanned>> {
        if size >= STORED_ONCE {
            let key = blake3::keyed_hash(&[1; 32], &postcard::to_stdvec(&(extents, size))?);
            return self.recall(key, || scanner.scan(history, extents, size, LineStart::FIRST));
        }
        let mut bytes = vec![0; size as usize];
        history.stream(extents, 0..size, &mut |at, part| {
            bytes[at as usize..][..part.len()].copy_from_slice(part);
            Ok(())
        })?;
        self.recall(blake3::hash(&bytes), || scanner.scan_bytes(&bytes))
    }

    fn recall(&self, key: blake3::Hash, scan: impl FnOnce() -> Result<Scanned>) -> Result<Arc<Scanned>> {
        if let Some(scanned) = self.0.lock().contents.get(&key) {
            return Ok(scanned.clone());
        }
        let scanned = Arc::new(scan()?);
        let cost = match &*scanned {
            Scanned::Text { lines, .. } => lines.iter().map(|line| line.text.len() + COST_OF_A_LINE).sum(),
            Scanned::Binary | Scanned::Overlong => 0,
        };
        let mut known = self.0.lock();
        if known.spent + cost <= BUDGET {
            known.spent += cost;
            known.contents.insert(key, scanned.clone());
        }
        Ok(scanned)
    }
}
