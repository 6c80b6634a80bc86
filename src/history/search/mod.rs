//! Searching every version of every file.
//!
//! `versions` takes one path through its versions, `memo` and `scanner` find the matching lines of each, and
//! `sightings` works out when each line was there. This file shares the paths out among threads.

mod memo;
mod pattern;
mod scanner;
mod sightings;
mod versions;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use memo::Memo;
use nix::sys::signal::SigSet;
pub(crate) use pattern::{Pattern, Wanted};
pub(crate) use scanner::LONGEST_LINE;
use scanner::{Scanned, Scanner};
pub(crate) use sightings::Sighting;
pub(crate) use versions::PathFindings;
use versions::PathSearcher;

use super::content::pruned_meanwhile;
use super::lifetimes::PathLifetime;
use super::log::SaveCursor;
use super::reader::History;
use super::scope::Scope;
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::NodeVersion;
use crate::store::packs::KnownChunks;
use crate::{Context, Result};

/// How many paths a thread takes at a time.
const BATCH: usize = 32;
/// Each thread has caches of its own, so this bounds memory.
const MOST_THREADS: usize = 4;
/// Reading where the chunks are in one pass costs far less than asking for each. Those beyond these limits are asked for.
const CHUNKS_PRELOADED_PER_PATH: usize = 40;
const MOST_CHUNKS_PRELOADED: usize = 200_000;

/// The paths that a search goes through, in order.
pub(crate) struct Haystack(Vec<PathLifetime>);

impl Haystack {
    /// The paths in `scope`, with those that the same files had before a rename.
    pub(crate) fn of(history: &History, scope: &Scope) -> Result<Self> {
        let mut lifetimes = history.lifetimes()?;
        if scope.is_everything() {
            return Ok(Self(lifetimes));
        }
        let cursor = SaveCursor::new(history, scope, Seq::ZERO, history.seq)?;
        let nodes = cursor.nodes();
        for lifetime in lifetimes.iter_mut().filter(|lifetime| !scope.holds(&lifetime.path)) {
            lifetime.tenures.retain(|tenure| nodes.contains(&tenure.node) || cursor.dirs().contains(&tenure.parent));
        }
        lifetimes.retain(|lifetime| !lifetime.tenures.is_empty());
        Ok(Self(lifetimes))
    }

    /// Takes out the paths that `is_taken` chooses.
    pub(crate) fn split_off(&mut self, is_taken: impl Fn(&RelPath) -> bool) -> Self {
        Self(self.0.extract_if(.., |lifetime| is_taken(&lifetime.path)).collect())
    }

    pub(crate) fn paths(&self) -> usize {
        self.0.len()
    }
}

/// What the threads of one search share.
struct Search<'a> {
    store_dir: &'a Path,
    generation: u64,
    seq: Seq,
    pattern: &'a Pattern,
    window: &'a RangeInclusive<Seq>,
    batches: Vec<&'a [PathLifetime]>,
    next_batch: AtomicUsize,
    memo: Memo,
    chunks: Arc<KnownChunks>,
}

/// A batch's number, and what was found in it.
type Searched = Result<(usize, Vec<PathFindings>)>;

impl Search<'_> {
    fn work(&self, results: &SyncSender<Searched>) -> Result<()> {
        // Whether an interrupt ends the command is for its main thread to decide.
        SigSet::all().thread_block()?;
        let mut history = History::open_as_indexed(self.store_dir)?;
        if history.progress.generation != self.generation {
            return Err(pruned_meanwhile());
        }
        history.seq = self.seq;
        history.packs.get_mut().prepare_for_search(self.chunks.clone());
        let scanner = Scanner::new(self.pattern);
        let mut searcher = PathSearcher { history: &history, scanner, memo: &self.memo, window: self.window.clone() };
        loop {
            let number = self.next_batch.fetch_add(1, Ordering::Relaxed);
            let Some(batch) = self.batches.get(number) else { return Ok(()) };
            let held = history.index.hold()?;
            let findings = batch.iter().map(|lifetime| searcher.search(lifetime)).collect::<Result<_>>()?;
            // Sending may wait for a pager, and the daemon's index must not.
            drop(held);
            if results.send(Ok((number, findings))).is_err() {
                return Ok(());
            }
        }
    }
}

fn visit_in_order(results: Receiver<Searched>, visit: &mut dyn FnMut(PathFindings) -> Result<()>) -> Result<()> {
    let mut early = BTreeMap::new();
    let mut next = 0;
    for searched in results {
        let (number, findings) = searched?;
        early.insert(number, findings);
        while let Some(batch) = early.remove(&next) {
            next += 1;
            for findings in batch {
                visit(findings)?;
            }
        }
    }
    Ok(())
}

impl History {
    /// Visits each path of `haystack` in turn, with the lines that match and were there at a moment of `window`.
    pub(crate) fn search(
        &self,
        haystack: &Haystack,
        pattern: &Pattern,
        window: &RangeInclusive<Seq>,
        visit: &mut dyn FnMut(PathFindings) -> Result<()>,
    ) -> Result<()> {
        let preloaded = (haystack.paths() * CHUNKS_PRELOADED_PER_PATH).min(MOST_CHUNKS_PRELOADED);
        let search = &Search {
            store_dir: &self.store_dir,
            generation: self.progress.generation,
            seq: self.seq,
            pattern,
            window,
            batches: haystack.0.chunks(BATCH).collect(),
            next_batch: AtomicUsize::new(0),
            memo: Memo::default(),
            chunks: Arc::new(self.index.first_chunks(preloaded)?.into_iter().collect()),
        };
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        std::thread::scope(|threads| {
            let (sender, results) = sync_channel(2 * MOST_THREADS);
            for _ in 0..cores.min(MOST_THREADS).min(search.batches.len()) {
                let sender = sender.clone();
                let work = move || {
                    if let Err(error) = search.work(&sender) {
                        let _ = sender.send(Err(error));
                    }
                };
                std::thread::Builder::new().spawn_scoped(threads, work).context(|| "cannot start a thread")?;
            }
            drop(sender);
            visit_in_order(results, visit)
        })
    }
}

/// Counts how often a pattern occurs in versions of files.
pub(crate) struct Counter {
    pattern: Pattern,
    scanner: Scanner,
    memo: Memo,
}

impl Counter {
    pub(crate) fn new(pattern: Pattern) -> Self {
        Self { scanner: Scanner::new(&pattern), pattern, memo: Memo::default() }
    }

    /// What is no text has none. `None` if it cannot be told, as of a version that was thinned out.
    pub(crate) fn count(&mut self, history: &History, version: Option<&NodeVersion>) -> Result<Option<usize>> {
        let Some(version) = version.filter(|version| version.state.kind == Kind::File) else { return Ok(Some(0)) };
        if history.is_thinned(version)? {
            return Ok(None);
        }
        let extents = history.index.extents(version)?;
        Ok(match &*self.memo.scan(history, &mut self.scanner, &extents, version.state.size)? {
            Scanned::Text { lines, .. } => {
                Some(lines.iter().map(|line| self.pattern.places_in(&line.text).len()).sum())
            }
            Scanned::Binary => Some(0),
            Scanned::Overlong => None,
        })
    }
}
