//! The files that hold content, and which nodes share them.
//!
//! A content file keeps its name for life, so no crash can separate it from the journal.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use serde::{Deserialize, Serialize};

use super::tree::{Body, DataHash, DataId, PendingTree, WorkspaceState};
use crate::shell::{FsError, FsResult};
use crate::text;

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Work that waits for the next flush.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Owed {
    /// Written since it was last synced.
    pub unsynced: HashSet<DataId>,
    /// It stands in for content that may have been durable, so it is synced before that goes.
    pub urgent: HashSet<DataId>,
    /// Unused, but deleted only once the journal durably says so.
    pub garbage: HashSet<DataId>,
}

pub(crate) struct ContentFiles {
    pub dir: PathBuf,
    pub owed: Owed,
    /// How many nodes, in the tree and in the last commit, have each file as their body.
    users: HashMap<DataId, usize>,
    blobs: HashMap<DataHash, DataId>,
    open: LruCache<DataId, Arc<File>>,
}

pub(crate) fn path(dir: &Path, data: DataId) -> PathBuf {
    dir.join(data.0.to_string())
}

pub(crate) fn create(dir: &Path, data: DataId) -> std::io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path(dir, data))
}

impl ContentFiles {
    pub(crate) fn new(dir: PathBuf, state: &WorkspaceState, owed: Owed) -> Self {
        let mut content =
            Self { dir, owed, users: HashMap::new(), blobs: HashMap::new(), open: LruCache::new(OPEN_FILES) };
        content.recount(state);
        content
    }

    /// Counts users afresh, after the whole tree has changed.
    pub(crate) fn recount(&mut self, state: &WorkspaceState) {
        self.owed.garbage.extend(self.users.drain().map(|(data, _)| data));
        self.blobs.clear();
        self.open.clear();
        self.retain_all(&state.tree);
        if let Some(last_commit) = &state.last_commit {
            self.retain_all(&last_commit.tree);
        }
    }

    fn retain_all(&mut self, tree: &PendingTree) {
        for node in tree.nodes.values() {
            self.retain(&node.body);
        }
    }

    pub(crate) fn retain(&mut self, body: &Body) {
        let Some(data) = body.data() else { return };
        *self.users.entry(data).or_default() += 1;
        self.owed.garbage.remove(&data);
        if let Body::Blob(_, hash) = body {
            self.blobs.insert(*hash, data);
        }
    }

    pub(crate) fn release(&mut self, body: &Body) {
        let Some(data) = body.data() else { return };
        if let Some(users @ 2..) = self.users.get_mut(&data) {
            *users -= 1;
            return;
        }
        self.users.remove(&data);
        self.owed.garbage.insert(data);
        if let Body::Blob(_, hash) = body
            && self.blobs.get(hash) == Some(&data)
        {
            self.blobs.remove(hash);
        }
    }

    pub(crate) fn users(&self, data: DataId) -> usize {
        self.users.get(&data).copied().unwrap_or(0)
    }

    pub(crate) fn blob(&self, hash: &DataHash) -> Option<DataId> {
        self.blobs.get(hash).copied().filter(|data| self.users(*data) > 0)
    }

    pub(crate) fn file(&mut self, data: DataId) -> FsResult<Arc<File>> {
        let open = || {
            let path = path(&self.dir, data);
            match File::options().read(true).write(true).open(&path) {
                Ok(file) => Ok(Arc::new(file)),
                Err(error) => Err(FsError::Failed(format!("cannot open {}: {error}", text::path(&path)))),
            }
        };
        self.open.try_get_or_insert(data, open).cloned()
    }

    /// Keeps a file that was just created open.
    pub(crate) fn adopt(&mut self, data: DataId, file: File) {
        self.open.put(data, Arc::new(file));
    }

    /// Takes the garbage, for the caller to delete.
    pub(crate) fn take_garbage(&mut self) -> HashSet<DataId> {
        for data in &self.owed.garbage {
            self.open.pop(data);
            self.owed.unsynced.remove(data);
        }
        std::mem::take(&mut self.owed.garbage)
    }
}
