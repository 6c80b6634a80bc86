//! Records one step: brings Pijul's tree from one seq to a later one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use libpijul::change::{Change, ChangeHeader};
use libpijul::changestore::ChangeStore;
use libpijul::pristine::InodeMetadata;
use libpijul::working_copy::WorkingCopyRead;
use libpijul::{Algorithm, Encoding, Hash, MutTxnTExt, RecordBuilder, TxnTExt};

use super::steps::Step;
use super::{Changes, Channel, OrFail, Txn, mapping};
use crate::disk::Disk;
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, Link, NodeVersion, number};
use crate::{Error, Result};

/// A change holds all its content in memory, so a step with more than this is split.
const MAX_BYTES: u64 = 16 << 20;
const MAX_FILES: usize = 2500;
/// A change with this much content is compressed in a thread of its own, while it is being applied.
const SAVED_APART: usize = 1 << 20;
/// Pijul slows down with every edit of a file, so after this many it is deleted and added anew.
const FRESH_START: u64 = 200;

/// The paths that one change looks at, by their names in Pijul, with content from history.
#[derive(Clone, Copy)]
struct View<'a> {
    history: &'a History,
    entries: &'a HashMap<String, NodeVersion>,
}

/// Lends Pijul's own guess at an encoding to bytes that were already read.
struct Bytes<'a>(&'a [u8]);

impl WorkingCopyRead for Bytes<'_> {
    type Error = Error;

    fn file_metadata(&self, _: &str) -> Result<InodeMetadata> {
        Ok(InodeMetadata::new(0o644, false))
    }

    fn read_file(&self, _: &str, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.extend_from_slice(self.0);
        Ok(())
    }

    fn modified_time(&self, _: &str) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }
}

impl WorkingCopyRead for View<'_> {
    type Error = Error;

    /// Pijul asks about the neighbours of each path, to find deletions. Those are taken out of
    /// its tree beforehand, so whatever it still asks about exists.
    fn file_metadata(&self, path: &str) -> Result<InodeMetadata> {
        let entry = self.entries.get(path);
        Ok(InodeMetadata::new(
            if entry.is_some_and(mapping::is_executable) { 0o100 } else { 0 },
            entry.is_some_and(NodeVersion::is_dir),
        ))
    }

    fn read_file(&self, path: &str, buffer: &mut Vec<u8>) -> Result<()> {
        let entry = self
            .entries
            .get(path)
            .ok_or_else(|| Error::new(format!("Pijul asked for {path:?}, which has not changed")))?;
        buffer.append(&mut mapping::content(self.history, entry)?);
        Ok(())
    }

    fn modified_time(&self, _: &str) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }

    /// Guessing is slow, and for valid UTF-8 always gives UTF-8.
    fn decode_file(&self, path: &str, buffer: &mut Vec<u8>) -> Result<Option<Encoding>> {
        let start = buffer.len();
        self.read_file(path, buffer)?;
        let bytes = &buffer[start..];
        if !bytes.contains(&0) && str::from_utf8(bytes).is_ok() {
            return Ok(Some(serde_json::from_str("\"UTF-8\"")?));
        }
        Bytes(bytes).decode_file(path, &mut Vec::new())
    }
}

pub struct Recorder<'a> {
    pub disk: &'a Disk,
    pub history: &'a History,
    pub txn: &'a Txn,
    pub channel: &'a Channel,
    pub changes: &'a Changes,
    /// Without this, a rename is recorded as a deletion and an addition.
    pub use_moves: bool,
    pub written: Vec<Hash>,
}

/// What the next change has to look at.
#[derive(Default)]
struct Batch {
    paths: BTreeSet<RelPath>,
    /// Directories that are new in this change, which Pijul can walk by itself.
    new_dirs: BTreeSet<RelPath>,
    bytes: u64,
}

impl Recorder<'_> {
    pub fn step(&mut self, from: Seq, step: &Step) -> Result<()> {
        let (index, to) = (&self.history.index, step.seq);
        let located = |links: Vec<Link>, seq| -> Result<BTreeMap<RelPath, HistoryNode>> {
            let paths = links.iter().map(|link| Ok((index.path_of(link, seq)?, link.node)));
            paths
                .filter(|found: &Result<(RelPath, HistoryNode)>| {
                    found.as_ref().is_ok_and(|(path, _)| path.git_dir().is_none()) || found.is_err()
                })
                .collect()
        };
        let range = (from, to);
        let left = located(index.links("died > ?1 AND died <= ?2 AND +born <= ?1", range)?, from)?;
        let mut arrived = located(index.links("born > ?1 AND born <= ?2 AND +died > ?2", range)?, to)?;
        let mut batch = Batch::default();

        // First everything that leaves, deepest first, so that the paths above still hold.
        let destinations: HashMap<HistoryNode, &RelPath> = arrived.iter().map(|(path, &node)| (node, path)).collect();
        let mut parked = HashMap::new();
        for (path, &node) in left.iter().rev() {
            let Some(name) = self.tracked(path)? else { continue };
            let is_dir = index.entry(node, from)?.is_dir();
            let successor = arrived.get(path).map(|&next| index.entry(next, to)).transpose()?;
            // A file replaced by another at the same path has been edited.
            let stays = !step.moves_dir() && successor.is_some_and(|next| next.is_dir() == is_dir);
            let destination = destinations.get(&node).filter(|&&new| {
                self.use_moves && !parked.contains_key(new) && (step.moves_dir() || !left.contains_key(new))
            });
            match destination {
                _ if stays => continue,
                Some(&new) => {
                    // No real name maps to this: these two bytes are valid UTF-8, so are never escaped.
                    let aside = format!("%C3%A9-{}", parked.len());
                    self.txn.write().move_file(&name, &aside, 0).or_fail()?;
                    parked.insert(new.clone(), aside);
                }
                None => self.txn.write().remove_file(&name).or_fail()?,
            }
            let parent = path.parent();
            let still_there = parent
                .prefixes()
                .take_while(|dir| index.entry_at(dir, to).is_ok_and(|dir| dir.is_some_and(|dir| dir.is_dir())));
            batch.paths.insert(still_there.last().unwrap_or_default());
        }

        // A directory that comes from where Pijul does not look brings along all that it holds.
        for (path, node) in arrived.clone() {
            if !parked.contains_key(&path) && step.moves_dir() && index.entry(node, to)?.is_dir() {
                let inside = self.history.tree(&path, to)?.into_iter().filter(|(path, _)| path.git_dir().is_none());
                arrived.extend(inside.map(|(path, entry)| (path, entry.node)));
            }
        }
        let mut files = BTreeMap::new();
        for (path, node) in arrived {
            let (entry, name) = (index.entry(node, to)?, mapping::path(&path).unwrap_or_default());
            if let Some(aside) = parked.remove(&path) {
                self.txn.write().move_file(&aside, &name, 0).or_fail()?;
                batch.paths.insert(path);
            } else if !entry.is_dir() {
                files.insert(path, entry);
            } else if self.tracked(&path)?.is_none() {
                self.txn.write().add_dir(&name, 0).or_fail()?;
                batch.paths.insert(path.clone());
                batch.new_dirs.extend((!step.moves_dir()).then_some(path));
            }
        }
        for node in step.saves.iter().filter(|save| !save.is_dir).map(|save| save.node).collect::<BTreeSet<_>>() {
            for path in index.paths_of(node, to)?.into_iter().filter(|path| path.git_dir().is_none()) {
                files.insert(path, index.entry(node, to)?);
            }
        }
        for (path, entry) in files {
            if batch.bytes >= MAX_BYTES || batch.paths.len() >= MAX_FILES {
                self.change(step, std::mem::take(&mut batch))?;
            }
            let name = mapping::path(&path).unwrap_or_default();
            if self.tracked(&path)?.is_some() && self.is_worn(&path, entry.state.size, from, to)? {
                self.txn.write().remove_file(&name).or_fail()?;
            }
            if self.tracked(&path)?.is_none() {
                self.txn.write().add_file(&name, 0).or_fail()?;
            }
            batch.bytes += Some(entry.state.size).filter(|&size| size <= mapping::MAX_FILE).unwrap_or(0);
            batch.paths.insert(path);
        }
        self.change(step, batch)
    }

    fn tracked(&self, path: &RelPath) -> Result<Option<String>> {
        let Some(name) = mapping::path(path) else { return Ok(None) };
        Ok(self.txn.read().is_tracked(&name).or_fail()?.then_some(name))
    }

    /// Whether this step takes the number of the file's saves past a multiple of [`FRESH_START`].
    fn is_worn(&self, path: &RelPath, size: u64, from: Seq, to: Seq) -> Result<bool> {
        // A fresh start stores the whole file again, so a long one gets fewer.
        let period = if size < 512 << 10 { FRESH_START } else { 3 * FRESH_START };
        let index = &self.history.index;
        let Some(dir) = index.node_at(&path.parent(), to)? else { return Ok(false) };
        let sql = "SELECT count(*) FILTER (WHERE seq <= ?), count(*) FILTER (WHERE seq <= ?) FROM saves WHERE parent = ? AND name = ?";
        let counts = index.one(sql, (from, to, dir, path.name()), |row| Ok((number(row, 0)?, number(row, 1)?)))?;
        Ok(counts.is_some_and(|(before, after)| before / period != after / period))
    }

    fn change(&mut self, step: &Step, batch: Batch) -> Result<()> {
        let mut entries = HashMap::new();
        for path in batch.paths.iter().flat_map(RelPath::prefixes).collect::<BTreeSet<_>>() {
            entries.extend(mapping::path(&path).zip(self.history.index.entry_at(&path, step.seq)?));
        }
        let view = View { history: self.history, entries: &entries };
        let mut builder = RecordBuilder::new();
        builder.force_rediff = true;
        let mut walked: Option<&RelPath> = None;
        for path in &batch.paths {
            let Some(name) = self.tracked(path)?.or(path.is_root().then(String::new)) else { continue };
            if walked.is_some_and(|dir| path.starts_with(dir)) {
                continue;
            }
            walked = batch.new_dirs.get(path);
            builder.shallow = walked.is_none();
            let (txn, channel, separator) = (self.txn.clone(), self.channel.clone(), &libpijul::DEFAULT_SEPARATOR);
            builder
                .record_single_thread(
                    txn,
                    Algorithm::ImaraHistogram,
                    false,
                    separator,
                    channel,
                    &view,
                    self.changes,
                    &name,
                )
                .or_fail()?;
        }
        let recorded = builder.finish();
        if recorded.actions.is_empty() {
            return Ok(());
        }
        let mut txn = self.txn.write();
        let hunks = recorded.actions.into_iter().map(|hunk| hunk.globalize(&*txn).or_fail()).collect::<Result<_>>()?;
        let time = step.saves.last().map_or(self.history.progress.time, |save| save.time);
        let timestamp = crate::time::rfc3339(time).parse().or_fail()?;
        let header = ChangeHeader { message: step.message(), description: None, timestamp, authors: Vec::new() };
        let contents = std::mem::take(&mut *recorded.contents.lock());
        // The seq travels in the change, so the worker resumes exactly whenever it was stopped.
        let mut change =
            Change::make_change(&*txn, self.channel, hunks, contents, header, step.seq.0.to_le_bytes().into())
                .or_fail()?;
        self.disk.before_change()?;
        let save = |change: &mut Change| {
            let unsigned = |_: &mut Change, _: &Hash| Ok::<_, libpijul::changestore::filesystem::Error>(());
            self.changes.save_change(change, unsigned).or_fail()
        };
        let mut apply = |change: &Change, hash: Hash| {
            txn.apply_local_change(self.channel, change, &hash, &recorded.updatables).or_fail().map(|_| hash)
        };
        let hash = if change.contents.len() < SAVED_APART {
            save(&mut change).and_then(|hash| apply(&change, hash))?
        } else {
            let mut copy = change.clone();
            std::thread::scope(|scope| {
                let saving = std::thread::Builder::new().spawn_scoped(scope, || save(&mut copy))?;
                let applied = change.hash().or_fail().and_then(|hash| apply(&change, hash));
                saving.join().map_err(|_| "its library gave up").or_fail()?.and(applied)
            })?
        };
        self.written.push(hash);
        Ok(())
    }
}
