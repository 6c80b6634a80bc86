//! A Git directory as history has it at any moment.

use gix::hash::Kind as HashKind;

use super::layout::is_lock;
use crate::history::{History, Tree};
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{HistoryNode, NodeVersion};
use crate::{Error, Result};

/// No index, configuration or list of refs is larger.
const LARGEST_READ: u64 = 2 << 30;

/// A repository's own directory, or the one in its `worktrees` for a linked worktree.
#[derive(Clone)]
pub(crate) struct GitDir<'a> {
    pub history: &'a History,
    /// Where the repository is now.
    pub top: RelPath,
    /// The node of `top`, by which it is found where it has been moved. Without it, it is known by its place.
    node: Option<HistoryNode>,
    /// The way from `top` to this directory.
    pub below: RelPath,
}

/// `path` without `dir` at its start. `None` if it does not lie there.
pub(crate) fn relative(path: &RelPath, dir: &RelPath) -> Option<RelPath> {
    path.starts_with(dir).then(|| RelPath::from_names(path.names().skip(dir.names().count())))
}

/// `name` may have slashes.
pub(crate) fn joined(dir: &RelPath, name: impl AsRef<[u8]>) -> RelPath {
    let names = name.as_ref().split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    RelPath::from_names(dir.names().chain(names))
}

/// Git's own test: a `HEAD`, with the directories `objects` and `refs` beside it.
pub(crate) fn is_repository(history: &History, node: HistoryNode, seq: Seq) -> Result<bool> {
    for (name, wants_dir) in [("HEAD", false), ("objects", true), ("refs", true)] {
        let Some(child) = history.index.child(node, name.as_bytes(), seq)? else { return Ok(false) };
        if history.index.entry(child, seq)?.is_dir() != wants_dir {
            return Ok(false);
        }
    }
    Ok(true)
}

impl<'a> GitDir<'a> {
    pub(crate) fn new(history: &'a History, top: RelPath, node: Option<HistoryNode>) -> Self {
        Self { history, top, node, below: RelPath::ROOT }
    }

    pub(crate) fn linked(&self, id: &[u8]) -> Self {
        Self { below: RelPath::from_names([b"worktrees", id]), ..self.clone() }
    }

    pub(crate) fn is_linked(&self) -> bool {
        !self.below.is_root()
    }

    pub(crate) fn now(&self) -> Seq {
        self.history.seq
    }

    /// Where the repository was, or else the place where another may have been.
    pub(crate) fn top_at(&self, seq: Seq) -> Result<RelPath> {
        let Some(node) = self.node else { return Ok(self.top.clone()) };
        Ok(self.history.index.paths_of(node, seq)?.pop().unwrap_or_else(|| self.top.clone()))
    }

    /// Where `name` is now.
    pub(crate) fn path(&self, name: impl AsRef<[u8]>) -> RelPath {
        joined(&joined(&self.top, self.below.as_bytes()), name)
    }

    fn path_at(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<RelPath> {
        Ok(joined(&joined(&self.top_at(seq)?, self.below.as_bytes()), name))
    }

    pub(crate) fn version(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<Option<NodeVersion>> {
        self.history.index.entry_at(&self.path_at(name, seq)?, seq)
    }

    pub(crate) fn has(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<bool> {
        Ok(self.version(name, seq)?.is_some())
    }

    /// What a file holds. `None` for anything else.
    pub(crate) fn read(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<Option<Vec<u8>>> {
        match self.version(name, seq)? {
            Some(version) if version.state.kind == Kind::File => self.content(&version).map(Some),
            _ => Ok(None),
        }
    }

    pub(crate) fn content(&self, version: &NodeVersion) -> Result<Vec<u8>> {
        self.history.content(version, LARGEST_READ)?.ok_or_else(|| Error::new("a file is too large to be Git's"))
    }

    /// The names in the directory `name`.
    pub(crate) fn list(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<Vec<Vec<u8>>> {
        let Some(dir) = self.version(name, seq)? else { return Ok(Vec::new()) };
        Ok(self.history.index.children(dir.node, seq)?.into_iter().map(|link| link.name).collect())
    }

    /// `name` and all below it, with paths from this directory.
    pub(crate) fn tree(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<Tree> {
        let here = self.path_at("", seq)?;
        let tree = self.history.tree(&joined(&here, name), seq)?;
        Ok(tree.into_iter().filter_map(|(path, version)| Some((relative(&path, &here)?, version))).collect())
    }

    /// As [`Self::tree`], without directories and locks.
    pub(crate) fn files(&self, name: impl AsRef<[u8]>, seq: Seq) -> Result<Tree> {
        let mut files = self.tree(name, seq)?;
        files.retain(|path, version| !version.is_dir() && !is_lock(path));
        Ok(files)
    }

    /// The mode for a file that is written anew, which follows `core.sharedRepository` as its neighbours do.
    pub(crate) fn mode_for(&self, name: impl AsRef<[u8]>) -> Result<u32> {
        for model in [name.as_ref(), b"HEAD"] {
            if let Some(version) = self.version(model, self.now())?
                && version.state.kind == Kind::File
            {
                return Ok(version.state.mode & 0o666 | 0o600);
            }
        }
        Ok(0o644)
    }

    /// How the repository stores things. `None` if its configuration is missing or cannot be read.
    pub(crate) fn format(&self, seq: Seq) -> Result<Option<RepositoryFormat>> {
        let common = Self { below: RelPath::ROOT, ..self.clone() };
        let Some(bytes) = common.read("config", seq)? else { return Ok(None) };
        let metadata = gix::config::file::Metadata::api();
        let Ok(config) = gix::config::File::from_bytes_no_includes(&bytes, metadata, Default::default()) else {
            return Ok(None);
        };
        if config.string("core.repositoryformatversion").is_none() {
            return Ok(None);
        }
        let is = |key: &str, value: &str| {
            config.string(key).is_some_and(|found| found.eq_ignore_ascii_case(value.as_bytes()))
        };
        let hash = if is("extensions.objectformat", "sha256") { HashKind::Sha256 } else { HashKind::Sha1 };
        let refs = if is("extensions.refstorage", "reftable") { RefStorage::Reftable } else { RefStorage::Files };
        Ok(Some(RepositoryFormat { hash, refs }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RefStorage {
    Files,
    Reftable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RepositoryFormat {
    pub hash: HashKind,
    pub refs: RefStorage,
}
