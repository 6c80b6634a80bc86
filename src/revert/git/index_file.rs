//! Reads and writes a Git index as a list of what is staged.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use gix::ObjectId;
use gix::index::entry::{Flags, Mode, Stat};

use super::dir::GitDir;
use super::objects::{ObjectStore, TreeFile};
use crate::opcode::Seq;
use crate::{Error, Result};

/// What `git update-index` and a sparse checkout set on a path, whatever is staged for it.
pub(crate) const MARKS: [Flags; 2] = [Flags::ASSUME_VALID, Flags::SKIP_WORKTREE];

/// One version of a path: the staged one, or a side of an unresolved merge.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct StagedFile {
    pub file: TreeFile,
    /// Its stage, and whether it is only an intent to add.
    pub flags: Flags,
}

#[derive(Clone)]
pub(crate) struct IndexedPath {
    pub files: Vec<StagedFile>,
    /// Some of [`MARKS`].
    pub marks: Flags,
    /// Only a cache, so never compared.
    pub stat: Stat,
    /// What stands for it in a sparse index, as long as nothing in that directory changes.
    pub sparse_dir: Option<Rc<SparseDir>>,
}

#[derive(PartialEq, Eq)]
pub(crate) struct SparseDir {
    /// With a slash at its end.
    path: Vec<u8>,
    tree: ObjectId,
    files: usize,
}

impl SparseDir {
    fn is_unchanged(&self, entries: &IndexEntries) -> bool {
        let inside = || entries.range(self.path.clone()..).take_while(|(path, _)| path.starts_with(&self.path));
        inside().count() == self.files
            && inside()
                .all(|(_, entry)| entry.sparse_dir.as_deref() == Some(self) && entry.marks == Flags::SKIP_WORKTREE)
    }
}

pub(crate) type IndexEntries = BTreeMap<Vec<u8>, IndexedPath>;

pub(crate) fn are_same(one: &IndexEntries, other: &IndexEntries) -> bool {
    let same_entries =
        |(one, other): (&IndexedPath, &IndexedPath)| one.files == other.files && one.marks == other.marks;
    one.keys().eq(other.keys()) && one.values().zip(other.values()).all(same_entries)
}

/// `None` if it cannot be understood. A missing index is an empty one, and a sparse one is expanded.
pub(crate) fn read(dir: &GitDir<'_>, objects: &ObjectStore<'_>, seq: Seq) -> Result<Option<IndexEntries>> {
    let mut entries = IndexEntries::new();
    let Some(version) = dir.version("index", seq)? else { return Ok(Some(entries)) };
    let Some(index) = decode(dir, objects, &dir.content(&version)?, seq)? else { return Ok(None) };
    for entry in index.entries() {
        let path = entry.path(&index).to_vec();
        let marks = entry.flags & (MARKS[0] | MARKS[1]);
        if entry.mode.is_sparse() {
            let inside = objects.files_of(entry.id)?;
            let sparse_dir = Rc::new(SparseDir { path: path.clone(), tree: entry.id, files: inside.len() });
            for (below, file) in inside {
                let sparse_dir = Some(sparse_dir.clone());
                let files = vec![StagedFile { file, flags: Flags::empty() }];
                entries.insert(
                    [&path[..], &below].concat(),
                    IndexedPath { files, marks, stat: Stat::default(), sparse_dir },
                );
            }
            continue;
        }
        // Git distrusts times that are as late as the index's own. In a newer index it would trust them.
        let is_racy = i64::from(entry.stat.mtime.secs) >= version.state.mtime.secs;
        let stat = if is_racy { Stat::default() } else { entry.stat };
        let file = TreeFile { mode: entry.mode.bits(), id: entry.id };
        let staged = StagedFile { file, flags: entry.flags & (Flags::STAGE_MASK | Flags::INTENT_TO_ADD) };
        entries
            .entry(path)
            .or_insert(IndexedPath { files: Vec::new(), marks, stat, sparse_dir: None })
            .files
            .push(staged);
    }
    Ok(Some(entries))
}

pub(crate) fn checksum(body: &[u8], hash: gix::hash::Kind) -> Option<ObjectId> {
    let mut hasher = gix::hash::hasher(hash);
    hasher.update(body);
    hasher.try_finalize().ok()
}

fn decode(dir: &GitDir<'_>, objects: &ObjectStore<'_>, bytes: &[u8], seq: Seq) -> Result<Option<gix::index::State>> {
    let hash = objects.format.hash;
    let Some(length) = bytes.len().checked_sub(hash.len_in_bytes()) else { return Ok(None) };
    let (body, stored) = bytes.split_at(length);
    let is_skipped = stored.iter().all(|&byte| byte == 0);
    if !is_skipped && checksum(body, hash).is_none_or(|sum| sum.as_bytes() != stored) {
        return Ok(None);
    }
    let options = gix::index::decode::Options { thread_limit: Some(1), ..Default::default() };
    // The decoder indexes by offsets that it reads from the file.
    let decoded =
        catch_unwind(|| gix::index::State::from_bytes(bytes, std::time::UNIX_EPOCH.into(), hash, options).ok());
    let Ok(Some((index, _))) = decoded else { return Ok(None) };
    let Some(link) = index.link().filter(|link| !link.shared_index_checksum.is_null()) else { return Ok(Some(index)) };

    // The halves of a split index are joined only when they are read from a directory.
    let name = format!("sharedindex.{}", link.shared_index_checksum);
    let Some(shared) = dir.read(&name, seq)? else { return Ok(None) };
    let scratch = objects.scratch()?;
    scratch.write(format!("split/{name}"), &shared)?;
    scratch.write("split/index", bytes)?;
    let joined =
        catch_unwind(AssertUnwindSafe(|| gix::index::File::at(scratch.path("split/index"), hash, false, options).ok()));
    Ok(joined.ok().flatten().map(|file| file.into_parts().0))
}

fn is_sparse(dir: &GitDir<'_>, objects: &ObjectStore<'_>, seq: Seq) -> Result<bool> {
    let bytes = dir.read("index", seq)?.unwrap_or_default();
    Ok(decode(dir, objects, &bytes, seq)?.is_some_and(|index| index.is_sparse()))
}

/// It has no caches: Git makes them again, and they may name trees that are gone. `start` is where the revert leads.
pub(crate) fn encode(
    dir: &GitDir<'_>,
    objects: &ObjectStore<'_>,
    entries: &IndexEntries,
    start: Seq,
) -> Result<Vec<u8>> {
    let hash = objects.format.hash;
    let mut index = gix::index::State::new(hash);
    let mut is_folded = BTreeMap::new();
    for (path, entry) in entries {
        if let Some(dir) = &entry.sparse_dir {
            let is_first = !is_folded.contains_key(&dir.path);
            if *is_folded.entry(&dir.path).or_insert_with(|| dir.is_unchanged(entries)) {
                if is_first {
                    let flags = Flags::EXTENDED | Flags::SKIP_WORKTREE;
                    index.dangerously_push_entry(
                        Stat::default(),
                        dir.tree,
                        flags,
                        Mode::DIR,
                        dir.path.as_slice().into(),
                    );
                }
                continue;
            }
        }
        for staged in &entry.files {
            let mut flags = staged.flags | entry.marks;
            flags.set(Flags::EXTENDED, flags.intersects(Flags::INTENT_TO_ADD | Flags::SKIP_WORKTREE));
            let mode = Mode::from_bits_retain(staged.file.mode);
            index.dangerously_push_entry(entry.stat, staged.file.id, flags, mode, path.as_slice().into());
        }
    }
    let mut bytes = Vec::new();
    let options = gix::index::write::Options { extensions: gix::index::write::Extensions::None, skip_hash: false };
    let unwritable = || Error::new("its index cannot be written");
    index.write_to(&mut bytes, options).map_err(|_| unwritable())?;
    // Unless it is marked as sparse already, Git 2.47 makes it so on reading, and crashes if it has an intent to add.
    if !is_folded.is_empty() || is_sparse(dir, objects, dir.now())? || is_sparse(dir, objects, start)? {
        bytes.extend(b"sdir\0\0\0\0");
    }
    bytes.extend(checksum(&bytes, hash).ok_or_else(unwritable)?.as_bytes());
    Ok(bytes)
}
