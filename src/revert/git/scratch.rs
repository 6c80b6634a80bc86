//! Runs the `git` program in a temporary repository that borrows the objects of the real one.
//!
//! It sees none of the user's configuration, so no hook runs, nothing is fetched, and nothing real is written.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use gix::ObjectId;
use tempfile::TempDir;

use super::dir::{RefStorage, RepositoryFormat};
use crate::history::History;
use crate::store::index::NodeVersion;
use crate::{Context, Error, Result, text};

pub(crate) struct ScratchRepository {
    dir: TempDir,
}

pub(crate) fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split(|&byte| byte == b'\n').filter(|line| !line.is_empty())
}

pub(crate) fn words(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub(crate) fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// The null id names no object.
pub(crate) fn object_id(hex: &[u8]) -> Option<ObjectId> {
    ObjectId::from_hex(hex).ok().filter(|id| !id.is_null())
}

/// One id on each line, after `prefix`.
pub(crate) fn id_lines<'a>(prefix: &str, ids: impl IntoIterator<Item = &'a ObjectId>) -> String {
    ids.into_iter().map(|id| format!("{prefix}{id}\n")).collect()
}

impl ScratchRepository {
    pub(crate) fn new(format: RepositoryFormat, borrowed_objects: &Path) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("everfs-git-").tempdir();
        let scratch = Self { dir: dir.context(|| "cannot make a temporary directory")? };
        let mut config = "[core]\nrepositoryformatversion = 1\nbare = true\nfsync = none\n".to_owned();
        config += "commitGraph = false\nmultiPackIndex = false\nlogAllRefUpdates = true\n";
        config += "[user]\nname = everfs\nemail = everfs\n";
        config += &format!("[extensions]\nobjectFormat = {}\n", format.hash);
        if format.refs == RefStorage::Reftable {
            config += "refStorage = reftable\n";
            scratch.write("reftable/tables.list", b"")?;
        }
        scratch.write("config", config.as_bytes())?;
        scratch.write("HEAD", b"ref: refs/heads/none\n")?;
        std::fs::create_dir(scratch.path("refs"))?;
        // A link, because the list of alternates cannot hold every path as it is.
        std::os::unix::fs::symlink(std::path::absolute(borrowed_objects)?, scratch.path("borrowed"))?;
        scratch.write("objects/info/alternates", b"../borrowed\n")?;
        Ok(scratch)
    }

    pub(crate) fn path(&self, name: impl AsRef<[u8]>) -> PathBuf {
        self.dir.path().join(OsStr::from_bytes(name.as_ref()))
    }

    fn create(&self, name: impl AsRef<[u8]>) -> Result<File> {
        let path = self.path(name);
        if let Some(parent) = path.parent() {
            std::fs::create_dir_all(parent).cannot("create", parent)?;
        }
        File::create(&path).cannot("create", &path)
    }

    pub(crate) fn write(&self, name: impl AsRef<[u8]>, bytes: &[u8]) -> Result<()> {
        self.create(&name)?.write_all(bytes).cannot("write", &self.path(&name))
    }

    pub(crate) fn read(&self, name: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let path = self.path(name);
        std::fs::read(&path).cannot("read", &path)
    }

    /// Copies a file out of history, piece by piece.
    pub(crate) fn copy(&self, name: impl AsRef<[u8]>, history: &History, version: &NodeVersion) -> Result<()> {
        let path = self.path(&name);
        let file = self.create(&name)?;
        file.set_len(version.state.size).cannot("write", &path)?;
        let mut sink = |offset, bytes: &[u8]| file.write_all_at(bytes, offset).cannot("write", &path);
        history.version(version)?.stream(0, version.state.size, &mut sink)
    }

    /// Runs `git`, which may fail.
    pub(crate) fn try_git<A: AsRef<[u8]>>(&self, args: &[A], input: &[u8]) -> Result<Output> {
        // A file, because a pipe would fill up while Git's output is not being read.
        let mut stdin = tempfile::tempfile_in(self.dir.path())?;
        stdin.write_all(input)?;
        stdin.rewind()?;
        let mut git = Command::new("git");
        git.env_clear();
        if let Some(path) = std::env::var_os("PATH") {
            git.env("PATH", path);
        }
        git.env("GIT_DIR", self.dir.path()).env("GIT_CONFIG_NOSYSTEM", "1").current_dir(self.dir.path());
        git.args(args.iter().map(|arg| OsStr::from_bytes(arg.as_ref()))).stdin(stdin);
        git.output().context(|| "cannot run git").map_err(|error| error.hint("install Git"))
    }

    /// What `git` prints.
    pub(crate) fn git<A: AsRef<[u8]>>(&self, args: &[A], input: &[u8]) -> Result<Vec<u8>> {
        let output = self.try_git(args, input)?;
        if output.status.success() {
            return Ok(output.stdout);
        }
        let reason = lines(&output.stderr).last().map_or_else(|| output.status.to_string(), text::escape);
        Err(Error::new(format!("git failed: {reason}")))
    }

    /// The type of each of these objects that is there.
    pub(crate) fn types_of(&self, ids: &BTreeSet<ObjectId>) -> Result<BTreeMap<ObjectId, Vec<u8>>> {
        if ids.is_empty() {
            return Ok(BTreeMap::new());
        }
        let args = ["cat-file", "--buffer", "--batch-check=%(objectname) %(objecttype)"];
        let listed = self.git(&args, id_lines("", ids).as_bytes())?;
        let found = lines(&listed).filter_map(|line| split_once(line, b' ')).filter(|(_, kind)| *kind != b"missing");
        Ok(found.filter_map(|(id, kind)| Some((object_id(id)?, kind.to_vec()))).collect())
    }
}
