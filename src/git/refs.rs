//! Reads refs while Git changes them.
//!
//! `pack-refs` writes the packed file before it deletes the loose one, so a reader that looks at
//! loose refs first, and only then checks that its packed refs are current, never misses a ref.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gix::refs::packed::Buffer;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::objects::cause;
use super::{ObjectId, Repository, output_of};
use crate::shell::{FsError, FsResult};
use crate::{Context, Result, text};

/// A reftable repository's refs, as the `git` program last gave them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Listed {
    /// The names of the tables that were read. Every change adds one.
    tables: Vec<u8>,
    ids: BTreeMap<Vec<u8>, Vec<u8>>,
    failure: Option<String>,
}

/// Tells one `packed-refs` file from the next.
type Stamp = (u64, u64, i64, i64);

pub struct Refs {
    pub repository: Repository,
    packed: Mutex<Option<(Stamp, Arc<Buffer>)>>,
    pub listed: Mutex<Listed>,
}

fn is_absent(error: &std::io::Error) -> bool {
    use ErrorKind::{InvalidFilename, IsADirectory, NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidFilename)
}

fn unreadable(name: &[u8], cause: impl std::fmt::Display) -> FsError {
    FsError::Failed(format!("cannot read {}: {cause}", text::escape(name)))
}

fn is_valid(name: &[u8]) -> bool {
    gix::validate::reference::name(name.into()).is_ok()
}

impl Refs {
    pub fn new(repository: Repository, listed: Listed) -> Self {
        Self { repository, packed: Mutex::default(), listed: Mutex::new(listed) }
    }

    /// Asks `git` for a reftable repository's refs, if they changed. Never called for a request.
    pub fn reload(&self) -> Result<bool> {
        let Repository { git_dir, common_dir, reftable: true, .. } = &self.repository else { return Ok(false) };
        let tables =
            [git_dir, common_dir].map(|dir| std::fs::read(dir.join("reftable/tables.list")).unwrap_or_default());
        let tables = [&b"tables\n"[..], &tables.concat()].concat();
        if self.listed.lock().tables == tables {
            return Ok(false);
        }
        let ids = self.ask_git().context(|| "cannot list the refs of this reftable repository");
        *self.listed.lock() = match &ids {
            Ok(ids) => Listed { tables, ids: ids.clone(), failure: None },
            Err(error) => Listed { failure: Some(error.message.clone()), ..Listed::default() },
        };
        ids.map(|_| true)
    }

    fn ask_git(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let lines = output_of(self.repository.git().args(["for-each-ref", "--format=%(objectname) %(refname)"]))?;
        let length = self.repository.hash().len_in_hex();
        let split = |line: &[u8]| Some((line.get(length + 1..)?.to_vec(), line[..length].to_vec()));
        let head = self.repository.commit_named("HEAD")?.map(|id| (b"HEAD".to_vec(), id.to_string().into_bytes()));
        Ok(lines.split(|&byte| byte == b'\n').filter_map(split).chain(head).collect())
    }

    fn path(&self, name: &[u8]) -> PathBuf {
        let dir = if name == b"HEAD" { &self.repository.git_dir } else { &self.repository.common_dir };
        dir.join(OsStr::from_bytes(name))
    }

    fn packed(&self) -> FsResult<Option<Arc<Buffer>>> {
        let path = self.path(b"packed-refs");
        let stamp = match path.metadata() {
            Ok(meta) => (meta.ino(), meta.size(), meta.ctime(), meta.ctime_nsec()),
            Err(error) if is_absent(&error) => return Ok(None),
            Err(error) => return Err(unreadable(b"packed-refs", error)),
        };
        let mut packed = self.packed.lock();
        if packed.as_ref().is_none_or(|(known, _)| *known != stamp) {
            let buffer = Buffer::open(path, 32 << 10, self.repository.hash());
            *packed = Some((stamp, Arc::new(buffer.map_err(|error| unreadable(b"packed-refs", cause(&error)))?)));
        }
        Ok(packed.as_ref().map(|(_, buffer)| buffer.clone()))
    }

    /// The names and ids of the first `limit` refs that start with `prefix` and are not loose.
    fn stored(&self, prefix: &[u8], limit: usize) -> FsResult<Vec<(Vec<u8>, Vec<u8>)>> {
        if self.repository.reftable {
            let listed = self.listed.lock();
            let found = listed.ids.range(prefix.to_vec()..).take_while(|(name, _)| name.starts_with(prefix));
            let found = found.take(limit).map(|(name, id)| (name.clone(), id.clone())).collect();
            return listed.failure.clone().map_or(Ok(found), |failure| Err(FsError::Failed(failure)));
        }
        let Some(packed) = self.packed()? else { return Ok(Vec::new()) };
        let found = packed.iter_prefixed(prefix.into()).map_err(|error| unreadable(b"packed-refs", cause(&error)))?;
        found
            .take(limit)
            .map(|found| found.map(|found| (found.name.as_bstr().to_vec(), found.target.to_vec())))
            .map(|found| found.map_err(|error| unreadable(b"packed-refs", cause(&error))))
            .collect()
    }

    /// What the full name `name` leads to, through symbolic refs.
    pub fn find(&self, name: &[u8]) -> FsResult<Option<ObjectId>> {
        let mut name = name.to_vec();
        // As deep as Git itself follows them.
        for _ in 0..=5 {
            if !is_valid(&name) {
                return Ok(None);
            }
            let loose = if self.repository.reftable {
                Err(ErrorKind::NotFound.into())
            } else {
                std::fs::read(self.path(&name))
            };
            let value = match loose {
                Ok(value) => value,
                Err(error) if is_absent(&error) => match self.stored(&name, 1)?.pop() {
                    Some((found, id)) if found == name => id,
                    _ => return Ok(None),
                },
                Err(error) => return Err(unreadable(&name, error)),
            };
            match value.strip_prefix(b"ref:") {
                Some(target) => name = target.trim_ascii().to_vec(),
                None => {
                    let id = self.repository.parse_id(value.trim_ascii());
                    return id.map(Some).ok_or_else(|| unreadable(&name, "it holds no object id"));
                }
            }
        }
        Err(unreadable(&name, "symbolic refs form a loop"))
    }

    /// Up to about `limit` names of refs below `dir`, relative to it.
    pub fn below(&self, dir: &[u8], limit: usize) -> FsResult<BTreeSet<Vec<u8>>> {
        let prefix = [dir, b"/"].concat();
        let mut names = BTreeSet::new();
        if !self.repository.reftable {
            walk(&self.path(dir), &prefix, limit, &mut names).map_err(|error| unreadable(dir, error))?;
        }
        names.extend(self.stored(&prefix, limit)?.into_iter().map(|(name, _)| name));
        Ok(names.iter().filter_map(|name| name.strip_prefix(&prefix[..])).map(<[u8]>::to_vec).collect())
    }
}

fn walk(dir: &Path, prefix: &[u8], limit: usize, names: &mut BTreeSet<Vec<u8>>) -> std::io::Result<()> {
    let entries = match std::fs::read_dir(dir) {
        Err(error) if is_absent(&error) => return Ok(()),
        entries => entries?,
    };
    for entry in entries {
        let entry = entry?;
        let name = [prefix, entry.file_name().as_bytes()].concat();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            walk(&entry.path(), &[&name[..], b"/"].concat(), limit, names)?;
        } else if is_valid(&name) {
            names.insert(name);
        }
        if names.len() >= limit {
            break;
        }
    }
    Ok(())
}
