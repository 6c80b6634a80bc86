//! Reads commits, tags and trees from an object database that Git may repack at any time.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use gix::objs::{Find, FindHeader, Header, Kind};
use gix::odb::pack::cache::lru::MemoryCappedHashmap;
use gix::odb::{HandleArc, Store};
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{ObjectId, Repository, parse_id};
use crate::shell::{FsError, FsResult};
use crate::text;
use crate::time::Time;

/// Bytes of delta bases that each reader keeps.
const DELTA_CACHE: usize = 4 << 20;
/// One repack can defeat one attempt, by moving an object between two looks.
const ATTEMPTS: usize = 3;
/// The kernel refuses a whole listing that has a longer name.
const LONGEST_NAME: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntryKind {
    File,
    Executable,
    Symlink,
    Tree,
    Submodule,
}

pub struct Entry {
    pub name: Box<[u8]>,
    pub kind: EntryKind,
    pub id: ObjectId,
}

#[derive(Default)]
pub struct Tree {
    /// In Git's order.
    pub entries: Vec<Entry>,
    /// Git sorts a directory as if a slash followed its name, which does not suit a search.
    by_name: Vec<usize>,
}

impl Tree {
    fn parse(mut data: &[u8], id_length: usize) -> Option<Self> {
        let mut entries = Vec::new();
        while !data.is_empty() {
            let (head, rest) = data.split_at(data.iter().position(|&byte| byte == 0)?);
            let (mode, name) = head.split_at(head.iter().position(|&byte| byte == b' ')?);
            let (mode, name) = (u32::from_str_radix(str::from_utf8(mode).ok()?, 8).ok()?, &name[1..]);
            if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.len() > LONGEST_NAME {
                return None;
            }
            let kind = match mode & 0o170000 {
                0o040000 => EntryKind::Tree,
                0o120000 => EntryKind::Symlink,
                0o100000 if mode & 0o100 != 0 => EntryKind::Executable,
                0o100000 => EntryKind::File,
                _ => EntryKind::Submodule,
            };
            let (id, rest) = rest[1..].split_at_checked(id_length)?;
            entries.push(Entry { name: name.into(), kind, id: gix::oid::try_from_bytes(id).ok()?.to_owned() });
            data = rest;
        }
        let mut by_name: Vec<usize> = (0..entries.len()).collect();
        by_name.sort_by_key(|&index| &entries[index].name);
        let distinct = by_name.windows(2).all(|pair| entries[pair[0]].name != entries[pair[1]].name);
        distinct.then_some(Self { entries, by_name })
    }

    pub fn find(&self, name: &[u8]) -> Option<&Entry> {
        let place = self.by_name.binary_search_by(|&index| (*self.entries[index].name).cmp(name)).ok()?;
        Some(&self.entries[self.by_name[place]])
    }
}

#[derive(Default)]
struct Readers {
    store: Option<Arc<Store>>,
    idle: Vec<HandleArc>,
}

pub struct Objects {
    pub(super) dir: PathBuf,
    pub(super) hash: gix::hash::Kind,
    readers: Mutex<Readers>,
    trees: Mutex<LruCache<ObjectId, Arc<Tree>>>,
}

/// An error with its sources, on one line.
pub(super) fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    text::escape(chain.map(ToString::to_string).collect::<Vec<_>>().join(": ").as_bytes())
}

fn malformed(kind: Kind, id: ObjectId) -> FsError {
    FsError::Failed(format!("{kind} {id} is malformed; `git fsck` says how"))
}

impl Objects {
    pub fn new(repository: &Repository, tree_cache: usize) -> Self {
        let mut trees = LruCache::unbounded();
        // Unlike `new`, this allocates nothing in advance, however large the flag.
        trees.resize(NonZeroUsize::new(tree_cache).unwrap_or(NonZeroUsize::MIN));
        let dir = repository.common_dir.join("objects");
        Self { dir, hash: repository.hash(), readers: Mutex::default(), trees: Mutex::new(trees) }
    }

    /// Lets go of every pack, so that those Git has deleted give their space back.
    pub fn close_packs(&self) {
        *self.readers.lock() = Readers::default();
    }

    fn reader(&self) -> std::io::Result<(Arc<Store>, HandleArc)> {
        let mut readers = self.readers.lock();
        let store = match readers.store.clone() {
            Some(store) => store,
            None => {
                let options = gix::odb::store::init::Options { current_dir: Some("/".into()), ..Default::default() };
                let store = Store::at_opts(self.dir.clone(), self.hash, &mut std::iter::empty(), options)?;
                readers.store.insert(Arc::new(store)).clone()
            }
        };
        let fresh = || store.to_cache_arc().with_pack_cache(|| Box::new(MemoryCappedHashmap::new(DELTA_CACHE)));
        let reader = readers.idle.pop().unwrap_or_else(fresh);
        Ok((store, reader))
    }

    /// A long-lived store loses track of packs as they come and go, so only a fresh one is
    /// believed when it fails or finds nothing.
    fn ask<T>(&self, mut question: impl FnMut(&HandleArc) -> gix::Result<Option<T>>) -> Result<Option<T>, String> {
        let mut answer = Ok(None);
        for _ in 0..ATTEMPTS {
            answer = self.reader().map_err(|error| cause(&error)).and_then(|(store, reader)| {
                let found = question(&reader).map_err(|error| cause(&error))?;
                let mut readers = self.readers.lock();
                if readers.store.as_ref().is_some_and(|current| Arc::ptr_eq(current, &store)) {
                    readers.idle.push(reader);
                }
                Ok(found)
            });
            if matches!(answer, Ok(Some(_))) {
                break;
            }
            self.close_packs();
        }
        answer
    }

    fn missing(&self, id: ObjectId) -> FsError {
        let mut packs = std::fs::read_dir(self.dir.join("pack")).into_iter().flatten().flatten();
        FsError::Failed(match packs.any(|pack| pack.path().extension().is_some_and(|kind| kind == "promisor")) {
            true => format!("object {id} is missing from this partial clone; `git cat-file -e {id}` fetches it"),
            false => format!("object {id} is missing from the repository; `git fsck` says what else is"),
        })
    }

    fn header(&self, id: ObjectId) -> FsResult<Option<Header>> {
        self.ask(|reader| reader.try_header(&id))
            .map_err(|cause| FsError::Failed(format!("cannot read object {id}: {cause}")))
    }

    pub fn is_commit(&self, id: ObjectId) -> FsResult<bool> {
        Ok(self.header(id)?.is_some_and(|header| header.kind == Kind::Commit))
    }

    pub fn blob_size(&self, id: ObjectId) -> FsResult<u64> {
        let header = self.header(id)?.ok_or_else(|| self.missing(id))?;
        match header.kind {
            Kind::Blob => Ok(header.size),
            other => Err(FsError::Failed(format!("object {id} is a {other}, but a tree lists it as a file"))),
        }
    }

    pub(super) fn read(&self, id: ObjectId, wanted: Kind) -> FsResult<Vec<u8>> {
        let mut buffer = Vec::new();
        let found = self.ask(|reader| Ok(reader.try_find(&id, &mut buffer)?.map(|data| (data.kind, data.data.len()))));
        match found.map_err(|cause| FsError::Failed(format!("cannot read object {id}: {cause}")))? {
            Some((kind, length)) if kind == wanted => {
                // Resolving deltas leaves the buffer much larger than the object.
                buffer.truncate(length);
                buffer.shrink_to_fit();
                Ok(buffer)
            }
            Some((kind, _)) => Err(FsError::Failed(format!("object {id} is a {kind}, not a {wanted}"))),
            None => Err(self.missing(id)),
        }
    }

    pub fn tree(&self, id: ObjectId) -> FsResult<Arc<Tree>> {
        // Git knows the empty tree without storing it.
        if id.is_empty_tree() {
            return Ok(Arc::default());
        }
        if let Some(tree) = self.trees.lock().get(&id) {
            return Ok(tree.clone());
        }
        let tree = Tree::parse(&self.read(id, Kind::Tree)?, self.hash.len_in_bytes());
        let tree = Arc::new(tree.ok_or_else(|| malformed(Kind::Tree, id))?);
        self.trees.lock().put(id, tree.clone());
        Ok(tree)
    }

    /// A commit's tree and committer time. As in Git, a time that makes no sense is zero.
    pub fn commit(&self, id: ObjectId) -> FsResult<(ObjectId, Time)> {
        let data = self.read(id, Kind::Commit)?;
        let tree = field(&data, b"tree ")
            .and_then(|hex| parse_id(hex, self.hash))
            .ok_or_else(|| malformed(Kind::Commit, id))?;
        let secs = field(&data, b"committer ").and_then(|line| {
            let when = line.rsplit(|&byte| byte == b'>').next()?;
            str::from_utf8(when).ok()?.split_whitespace().next()?.parse().ok()
        });
        Ok((tree, Time { secs: secs.unwrap_or_default(), nanos: 0 }))
    }

    /// The commit at the end of a chain of tags; `None` when that is a tree or a blob.
    pub fn peel(&self, mut id: ObjectId) -> FsResult<Option<ObjectId>> {
        // Only a corrupt database has a cycle, but it must not hang a request.
        for _ in 0..1000 {
            match self.header(id)?.ok_or_else(|| self.missing(id))?.kind {
                Kind::Commit => return Ok(Some(id)),
                Kind::Tree | Kind::Blob => return Ok(None),
                Kind::Tag => {
                    let target = field(&self.read(id, Kind::Tag)?, b"object ").and_then(|hex| parse_id(hex, self.hash));
                    id = target.ok_or_else(|| malformed(Kind::Tag, id))?;
                }
            }
        }
        Err(malformed(Kind::Tag, id))
    }

    /// The one commit whose id starts with `hex`.
    pub fn commit_by_prefix(&self, hex: &[u8]) -> FsResult<Option<ObjectId>> {
        let fits = str::from_utf8(hex).ok().filter(|hex| hex.len() <= self.hash.len_in_hex());
        let Some(prefix) = fits.and_then(|hex| gix::hash::Prefix::from_hex(hex).ok()) else { return Ok(None) };
        let mut candidates = std::collections::HashSet::new();
        self.ask(|reader| reader.lookup_prefix(prefix, Some(&mut candidates))).map_err(FsError::Failed)?;
        let mut commits = Vec::new();
        for id in candidates {
            commits.extend(self.is_commit(id)?.then_some(id));
        }
        Ok(commits.pop().filter(|_| commits.is_empty()))
    }
}

/// The rest of the header line that starts with `key`.
fn field<'a>(object: &'a [u8], key: &[u8]) -> Option<&'a [u8]> {
    object.split(|&byte| byte == b'\n').take_while(|line| !line.is_empty()).find_map(|line| line.strip_prefix(key))
}
