//! Reads refs while Git changes them.
//!
//! `pack-refs` writes the packed file before it deletes the loose one, so a reader that looks at
//! loose refs first, and only then checks that its packed refs are current, never misses a ref.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gix::refs::packed::Buffer;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{ObjectId, Repository, cause, output_of};
use crate::shell::{FsError, FsResult};
use crate::{Context, Result, text};

/// As deep as Git itself follows symbolic refs.
const MAX_SYMBOLIC_DEPTH: usize = 5;
/// A `packed-refs` of more bytes than this is mapped rather than read.
const MAP_ABOVE: u64 = 32 << 10;

/// A reftable repository's refs, as the `git` program last gave them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ReftableRefs {
    /// The names of the tables that were read. Every change adds one.
    tables: Vec<u8>,
    /// Each full name with its id, in hex.
    ids: BTreeMap<Vec<u8>, Vec<u8>>,
    failure: Option<String>,
}

/// Tells one `packed-refs` file from the next.
#[derive(PartialEq, Eq)]
struct PackedRefsStamp {
    inode: u64,
    size: u64,
    ctime_secs: i64,
    ctime_nanos: i64,
}

impl PackedRefsStamp {
    fn of(file: &Metadata) -> Self {
        Self { inode: file.ino(), size: file.size(), ctime_secs: file.ctime(), ctime_nanos: file.ctime_nsec() }
    }
}

struct PackedRefs {
    stamp: PackedRefsStamp,
    buffer: Arc<Buffer>,
}

/// A ref in `packed-refs` or in a reftable.
struct StoredRef {
    name: Vec<u8>,
    hex_id: Vec<u8>,
}

pub(crate) struct Refs {
    pub repository: Repository,
    packed: Mutex<Option<PackedRefs>>,
    pub listed: Mutex<ReftableRefs>,
}

fn is_absent(error: &std::io::Error) -> bool {
    use ErrorKind::{InvalidFilename, IsADirectory, NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidFilename)
}

fn unreadable(name: &[u8], cause: impl std::fmt::Display) -> FsError {
    FsError::Failed(format!("cannot read {}: {cause}", text::escape(name)))
}

fn unreadable_packed_refs(error: &(dyn std::error::Error + 'static)) -> FsError {
    unreadable(b"packed-refs", cause(error))
}

fn is_valid(name: &[u8]) -> bool {
    gix::validate::reference::name(name.into()).is_ok()
}

impl Refs {
    pub(crate) fn new(repository: Repository, listed: ReftableRefs) -> Self {
        Self { repository, packed: Mutex::default(), listed: Mutex::new(listed) }
    }

    /// Asks `git` for a reftable repository's refs, if they changed, and returns whether they did.
    /// Never called for a request.
    pub(crate) fn reload(&self) -> Result<bool> {
        if !self.repository.reftable {
            return Ok(false);
        }
        let tables = self.table_names();
        if self.listed.lock().tables == tables {
            return Ok(false);
        }
        match self.ask_git().context(|| "cannot list the refs of this reftable repository") {
            Ok(ids) => {
                *self.listed.lock() = ReftableRefs { tables, ids, failure: None };
                Ok(true)
            }
            Err(error) => {
                *self.listed.lock() = ReftableRefs { failure: Some(error.message.clone()), ..ReftableRefs::default() };
                Err(error)
            }
        }
    }

    fn table_names(&self) -> Vec<u8> {
        // Never empty, so that it differs from a `Listed` for which nothing has been read.
        let mut names = b"tables\n".to_vec();
        for dir in [&self.repository.git_dir, &self.repository.common_dir] {
            names.extend(std::fs::read(dir.join("reftable/tables.list")).unwrap_or_default());
        }
        names
    }

    fn ask_git(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let lines = output_of(self.repository.git().args(["for-each-ref", "--format=%(objectname) %(refname)"]))?;
        let id_length = self.repository.hash().len_in_hex();
        let mut ids = BTreeMap::new();
        for line in lines.split(|&byte| byte == b'\n') {
            if let Some(name) = line.get(id_length + 1..) {
                ids.insert(name.to_vec(), line[..id_length].to_vec());
            }
        }
        if let Some(head) = self.repository.commit_named("HEAD")? {
            ids.insert(b"HEAD".to_vec(), head.to_string().into_bytes());
        }
        Ok(ids)
    }

    fn path(&self, name: &[u8]) -> PathBuf {
        let dir = if name == b"HEAD" { &self.repository.git_dir } else { &self.repository.common_dir };
        dir.join(OsStr::from_bytes(name))
    }

    fn packed(&self) -> FsResult<Option<Arc<Buffer>>> {
        let path = self.path(b"packed-refs");
        let stamp = match path.metadata() {
            Ok(file) => PackedRefsStamp::of(&file),
            Err(error) if is_absent(&error) => return Ok(None),
            Err(error) => return Err(unreadable(b"packed-refs", error)),
        };
        let mut packed = self.packed.lock();
        if let Some(known) = &*packed
            && known.stamp == stamp
        {
            return Ok(Some(known.buffer.clone()));
        }
        let opened = Buffer::open(path, MAP_ABOVE, self.repository.hash());
        let buffer = Arc::new(opened.map_err(|error| unreadable_packed_refs(&error))?);
        *packed = Some(PackedRefs { stamp, buffer: buffer.clone() });
        Ok(Some(buffer))
    }

    /// The first `limit` refs that start with `prefix` and are not loose.
    fn stored(&self, prefix: &[u8], limit: usize) -> FsResult<Vec<StoredRef>> {
        if self.repository.reftable {
            self.stored_in_reftable(prefix, limit)
        } else {
            self.stored_in_packed(prefix, limit)
        }
    }

    fn stored_in_reftable(&self, prefix: &[u8], limit: usize) -> FsResult<Vec<StoredRef>> {
        let listed = self.listed.lock();
        if let Some(failure) = &listed.failure {
            return Err(FsError::Failed(failure.clone()));
        }
        let matching = listed.ids.range(prefix.to_vec()..).take_while(|(name, _)| name.starts_with(prefix));
        Ok(matching.take(limit).map(|(name, id)| StoredRef { name: name.clone(), hex_id: id.clone() }).collect())
    }

    fn stored_in_packed(&self, prefix: &[u8], limit: usize) -> FsResult<Vec<StoredRef>> {
        let Some(packed) = self.packed()? else { return Ok(Vec::new()) };
        let matching = packed.iter_prefixed(prefix.into()).map_err(|error| unreadable_packed_refs(&error))?;
        let mut refs = Vec::new();
        for found in matching.take(limit) {
            let found = found.map_err(|error| unreadable_packed_refs(&error))?;
            refs.push(StoredRef { name: found.name.as_bstr().to_vec(), hex_id: found.target.to_vec() });
        }
        Ok(refs)
    }

    /// What one ref holds: an id in hex, or `ref:` and another name.
    fn value(&self, name: &[u8]) -> FsResult<Option<Vec<u8>>> {
        if !self.repository.reftable {
            match std::fs::read(self.path(name)) {
                Ok(loose) => return Ok(Some(loose)),
                Err(error) if is_absent(&error) => {}
                Err(error) => return Err(unreadable(name, error)),
            }
        }
        // A name sorts before all others that start with it.
        match self.stored(name, 1)?.pop() {
            Some(first) if first.name == name => Ok(Some(first.hex_id)),
            _ => Ok(None),
        }
    }

    /// What the full name `name` leads to, through symbolic refs.
    pub(crate) fn find(&self, name: &[u8]) -> FsResult<Option<ObjectId>> {
        let mut name = name.to_vec();
        for _ in 0..=MAX_SYMBOLIC_DEPTH {
            if !is_valid(&name) {
                return Ok(None);
            }
            let Some(value) = self.value(&name)? else { return Ok(None) };
            if let Some(target) = value.strip_prefix(b"ref:") {
                name = target.trim_ascii().to_vec();
                continue;
            }
            return match self.repository.parse_id(value.trim_ascii()) {
                Some(id) => Ok(Some(id)),
                None => Err(unreadable(&name, "it holds no object id")),
            };
        }
        Err(unreadable(&name, "symbolic refs form a loop"))
    }

    /// Up to about `limit` names of refs below `dir`, relative to it.
    pub(crate) fn below(&self, dir: &[u8], limit: usize) -> FsResult<BTreeSet<Vec<u8>>> {
        let prefix = [dir, b"/"].concat();
        let mut names = BTreeSet::new();
        if !self.repository.reftable {
            collect_loose(&self.path(dir), &prefix, limit, &mut names).map_err(|error| unreadable(dir, error))?;
        }
        names.extend(self.stored(&prefix, limit)?.into_iter().map(|stored| stored.name));
        Ok(names.iter().filter_map(|name| name.strip_prefix(&prefix[..])).map(<[u8]>::to_vec).collect())
    }
}

/// Adds the full names of the loose refs in `dir`, each of which starts with `prefix`.
fn collect_loose(dir: &Path, prefix: &[u8], limit: usize, names: &mut BTreeSet<Vec<u8>>) -> std::io::Result<()> {
    let entries = match std::fs::read_dir(dir) {
        Err(error) if is_absent(&error) => return Ok(()),
        entries => entries?,
    };
    for entry in entries {
        let entry = entry?;
        let name = [prefix, entry.file_name().as_bytes()].concat();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            let deeper = [&name[..], b"/"].concat();
            collect_loose(&entry.path(), &deeper, limit, names)?;
        } else if is_valid(&name) {
            names.insert(name);
        }
        if names.len() >= limit {
            break;
        }
    }
    Ok(())
}
