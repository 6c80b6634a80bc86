//! Reads commits, tags and trees from an object database that Git may repack at any time.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use gix::hash::Prefix;
use gix::objs::{Find, FindHeader, Header, Kind};
use gix::odb::pack::cache::lru::MemoryCappedHashmap;
use gix::odb::{HandleArc, Store};
use lru::LruCache;
use parking_lot::Mutex;

use super::tree::GitTree;
use super::{ObjectId, Repository, cause, parse_id};
use crate::shell::{FsError, FsResult};
use crate::time::Time;

/// Bytes of delta bases that each reader keeps.
const DELTA_CACHE: usize = 4 << 20;
/// One repack can defeat one attempt, by moving an object between two looks.
const ATTEMPTS: usize = 3;
/// Only a corrupt database has a cycle of tags, but it must not hang a request.
const LONGEST_TAG_CHAIN: usize = 1000;

#[derive(Default)]
struct ReaderPool {
    store: Option<Arc<Store>>,
    idle: Vec<HandleArc>,
}

/// A reader that is out of the pool, with the store that it came from.
struct LentReader {
    reader: HandleArc,
    store: Arc<Store>,
}

pub(crate) struct Objects {
    pub(super) dir: PathBuf,
    pub(super) hash: gix::hash::Kind,
    readers: Mutex<ReaderPool>,
    trees: Mutex<LruCache<ObjectId, Arc<GitTree>>>,
}

fn unreadable(id: ObjectId, cause: &str) -> FsError {
    FsError::Failed(format!("cannot read object {id}: {cause}"))
}

fn malformed(kind: Kind, id: ObjectId) -> FsError {
    FsError::Failed(format!("{kind} {id} is malformed; `git fsck` says how"))
}

impl Objects {
    pub(crate) fn new(repository: &Repository, tree_cache: usize) -> Self {
        let mut trees = LruCache::unbounded();
        // Unlike `new`, this allocates nothing in advance, however large the flag.
        trees.resize(NonZeroUsize::new(tree_cache).unwrap_or(NonZeroUsize::MIN));
        let dir = repository.common_dir.join("objects");
        Self { dir, hash: repository.hash(), readers: Mutex::default(), trees: Mutex::new(trees) }
    }

    /// Lets go of every pack, so that those Git has deleted give their space back.
    pub(crate) fn close_packs(&self) {
        *self.readers.lock() = ReaderPool::default();
    }

    fn borrow_reader(&self) -> std::io::Result<LentReader> {
        let mut readers = self.readers.lock();
        let store = match readers.store.clone() {
            Some(store) => store,
            None => readers.store.insert(self.open_store()?).clone(),
        };
        let reader = match readers.idle.pop() {
            Some(idle) => idle,
            None => store.to_cache_arc().with_pack_cache(|| Box::new(MemoryCappedHashmap::new(DELTA_CACHE))),
        };
        Ok(LentReader { reader, store })
    }

    fn open_store(&self) -> std::io::Result<Arc<Store>> {
        let options = gix::odb::store::init::Options { current_dir: Some("/".into()), ..Default::default() };
        let store = Store::at_opts(self.dir.clone(), self.hash, &mut std::iter::empty(), options)?;
        Ok(Arc::new(store))
    }

    /// A reader whose store has been closed meanwhile is dropped instead.
    fn return_reader(&self, lent: LentReader) {
        let mut readers = self.readers.lock();
        if readers.store.as_ref().is_some_and(|current| Arc::ptr_eq(current, &lent.store)) {
            readers.idle.push(lent.reader);
        }
    }

    /// A long-lived store loses track of packs as they come and go, so only a fresh one is
    /// believed when it fails or finds nothing.
    fn ask<T>(&self, mut question: impl FnMut(&HandleArc) -> gix::Result<Option<T>>) -> Result<Option<T>, String> {
        let mut answer = Ok(None);
        for _ in 0..ATTEMPTS {
            answer = self.ask_once(&mut question);
            if matches!(answer, Ok(Some(_))) {
                break;
            }
            self.close_packs();
        }
        answer
    }

    fn ask_once<T>(&self, question: impl FnOnce(&HandleArc) -> gix::Result<T>) -> Result<T, String> {
        let lent = self.borrow_reader().map_err(|error| cause(&error))?;
        let answer = question(&lent.reader).map_err(|error| cause(&error))?;
        self.return_reader(lent);
        Ok(answer)
    }

    fn is_partial_clone(&self) -> bool {
        let Ok(files) = std::fs::read_dir(self.dir.join("pack")) else { return false };
        files.flatten().any(|file| file.path().extension().is_some_and(|extension| extension == "promisor"))
    }

    fn missing(&self, id: ObjectId) -> FsError {
        let message = if self.is_partial_clone() {
            format!("object {id} is missing from this partial clone; `git cat-file -e {id}` fetches it")
        } else {
            format!("object {id} is missing from the repository; `git fsck` says what else is")
        };
        FsError::Failed(message)
    }

    fn header(&self, id: ObjectId) -> FsResult<Option<Header>> {
        self.ask(|reader| reader.try_header(&id)).map_err(|cause| unreadable(id, &cause))
    }

    pub(crate) fn is_commit(&self, id: ObjectId) -> FsResult<bool> {
        Ok(self.header(id)?.is_some_and(|header| header.kind == Kind::Commit))
    }

    pub(crate) fn blob_size(&self, id: ObjectId) -> FsResult<u64> {
        let header = self.header(id)?.ok_or_else(|| self.missing(id))?;
        match header.kind {
            Kind::Blob => Ok(header.size),
            other => Err(FsError::Failed(format!("object {id} is a {other}, but a tree lists it as a file"))),
        }
    }

    pub(crate) fn blob(&self, id: ObjectId) -> FsResult<Vec<u8>> {
        self.read(id, Kind::Blob)
    }

    pub(super) fn read(&self, id: ObjectId, wanted: Kind) -> FsResult<Vec<u8>> {
        let mut buffer = Vec::new();
        let answer = self.ask(|reader| {
            let object = reader.try_find(&id, &mut buffer)?;
            Ok(object.map(|object| Header { kind: object.kind, size: object.data.len() as u64 }))
        });
        let Some(Header { kind, size }) = answer.map_err(|cause| unreadable(id, &cause))? else {
            return Err(self.missing(id));
        };
        if kind != wanted {
            return Err(FsError::Failed(format!("object {id} is a {kind}, not a {wanted}")));
        }
        // Resolving deltas leaves the buffer much larger than the object.
        buffer.truncate(size as usize);
        buffer.shrink_to_fit();
        Ok(buffer)
    }

    pub(crate) fn tree(&self, id: ObjectId) -> FsResult<Arc<GitTree>> {
        // Git knows the empty tree without storing it.
        if id.is_empty_tree() {
            return Ok(Arc::default());
        }
        if let Some(tree) = self.trees.lock().get(&id) {
            return Ok(tree.clone());
        }
        let parsed = GitTree::parse(&self.read(id, Kind::Tree)?, self.hash.len_in_bytes());
        let tree = Arc::new(parsed.ok_or_else(|| malformed(Kind::Tree, id))?);
        self.trees.lock().put(id, tree.clone());
        Ok(tree)
    }

    /// A commit's tree and committer time. As in Git, a time that makes no sense is zero.
    pub(crate) fn commit(&self, id: ObjectId) -> FsResult<(ObjectId, Time)> {
        let data = self.read(id, Kind::Commit)?;
        let tree = self.id_field(&data, b"tree ").ok_or_else(|| malformed(Kind::Commit, id))?;
        let secs = committer_seconds(&data).unwrap_or(0);
        Ok((tree, Time { secs, nanos: 0 }))
    }

    /// The commit at the end of a chain of tags; `None` when that is a tree or a blob.
    pub(crate) fn peel(&self, mut id: ObjectId) -> FsResult<Option<ObjectId>> {
        for _ in 0..LONGEST_TAG_CHAIN {
            let header = self.header(id)?.ok_or_else(|| self.missing(id))?;
            match header.kind {
                Kind::Commit => return Ok(Some(id)),
                Kind::Tree | Kind::Blob => return Ok(None),
                Kind::Tag => {
                    let tag = self.read(id, Kind::Tag)?;
                    id = self.id_field(&tag, b"object ").ok_or_else(|| malformed(Kind::Tag, id))?;
                }
            }
        }
        Err(malformed(Kind::Tag, id))
    }

    /// The one commit whose id starts with `hex`.
    pub(crate) fn commit_by_prefix(&self, hex: &[u8]) -> FsResult<Option<ObjectId>> {
        let Some(prefix) = self.parse_prefix(hex) else { return Ok(None) };
        let mut candidates = HashSet::new();
        self.ask(|reader| reader.lookup_prefix(prefix, Some(&mut candidates))).map_err(FsError::Failed)?;
        let mut commits = Vec::new();
        for id in candidates {
            if self.is_commit(id)? {
                commits.push(id);
            }
        }
        match commits[..] {
            [only] => Ok(Some(only)),
            _ => Ok(None),
        }
    }

    fn parse_prefix(&self, hex: &[u8]) -> Option<Prefix> {
        if hex.len() > self.hash.len_in_hex() {
            return None;
        }
        Prefix::from_hex(str::from_utf8(hex).ok()?).ok()
    }

    fn id_field(&self, object: &[u8], key: &[u8]) -> Option<ObjectId> {
        parse_id(field(object, key)?, self.hash)
    }
}

/// The line is `committer NAME <EMAIL> SECONDS ZONE`.
fn committer_seconds(commit: &[u8]) -> Option<i64> {
    let committer = field(commit, b"committer ")?;
    let after_email = committer.rsplit(|&byte| byte == b'>').next()?;
    let seconds = str::from_utf8(after_email).ok()?.split_whitespace().next()?;
    seconds.parse().ok()
}

/// The rest of the header line that starts with `key`.
fn field<'a>(object: &'a [u8], key: &[u8]) -> Option<&'a [u8]> {
    let mut header = object.split(|&byte| byte == b'\n').take_while(|line| !line.is_empty());
    header.find_map(|line| line.strip_prefix(key))
}
