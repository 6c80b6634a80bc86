//! What a workspace had at each path when it was applied. The next merge starts from there,
//! so that it does not conflict with the workspace's own earlier work.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::state::{PathState, merge};
use crate::beneath::Root;
use crate::disk::Disk;
use crate::opcode::RelPath;
use crate::workspace::layout::applied_in;
use crate::workspace::service::Description;
use crate::{Context, Result};

/// For so many applies of one path, an undo is noticed.
const KEPT_VERSIONS: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
struct AppliedVersion {
    state: Option<PathState>,
    /// The commit to which a discard would have returned then.
    commit: Option<String>,
}

/// The versions of each path, oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Applied(BTreeMap<RelPath, Vec<AppliedVersion>>);

impl Applied {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Ok(postcard::from_bytes(bytes)?)
    }

    pub(super) fn load(home: &Path) -> Result<Self> {
        let path = applied_in(home);
        match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Self::default()),
            bytes => Self::parse(&bytes.cannot("read", &path)?)
                .cannot("read", &path)
                .map_err(|error| error.hint("delete that file; the next apply then starts from the base")),
        }
    }

    pub(crate) fn save(&self, home: &Path) -> Result<()> {
        Disk::real().replace(&applied_in(home), &postcard::to_stdvec(self)?)
    }

    /// Runs `discard`. What it drops must stay in the directory, so the next merge starts from what it leaves.
    /// Committed work that has not been applied yet is still to be.
    pub(crate) fn around_discard<T>(
        workspace: &Description,
        mountpoint: &Path,
        discard: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        // One that cannot be read stops every apply, and need not stop this.
        let mut applied = Self::load(&workspace.home).unwrap_or_default();
        let commit = workspace.kept_commit()?;
        let whole = applied.clone();
        let root = Root::open(mountpoint).cannot("open", mountpoint)?;
        let mut applied_since_commit = Vec::new();
        for (path, versions) in &mut applied.0 {
            if versions.last().is_some_and(|latest| latest.commit == commit) {
                versions.retain(|version| version.commit != commit);
                let before = PathState::on_disk(&root, path).ok();
                applied_since_commit.push((path.clone(), before));
            }
        }
        if applied_since_commit.is_empty() {
            return discard();
        }
        // First, so that no later apply takes work out of the directory if the rest is cut short.
        let _ = applied.save(&workspace.home);
        let discarded = discard()?;
        for (path, before) in applied_since_commit {
            let Ok(state) = PathState::on_disk(&root, &path) else { continue };
            if let Some(versions) = whole.0.get(&path).filter(|_| before.as_ref() == Some(&state)) {
                applied.0.insert(path, versions.clone());
            } else {
                applied.note(path, state, commit.clone());
            }
        }
        applied.save(&workspace.home)?;
        Ok(discarded)
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &RelPath> {
        self.0.keys()
    }

    pub(super) fn has_deleted(&self, path: &RelPath) -> bool {
        self.0.get(path).and_then(|versions| versions.last()).is_some_and(|latest| latest.state.is_none())
    }

    pub(super) fn note(&mut self, path: RelPath, state: Option<PathState>, commit: Option<String>) {
        let versions = self.0.entry(path).or_default();
        versions.pop_if(|latest| latest.state == state);
        versions.push(AppliedVersion { state, commit });
        if versions.len() > KEPT_VERSIONS {
            versions.remove(0);
        }
    }

    /// What the workspace's changes to `path` start from: what was applied, less what the directory has
    /// taken back since, as by an undo. `original` is what the base has.
    pub(super) fn ancestor(
        &self,
        path: &RelPath,
        original: Option<PathState>,
        theirs: Option<&PathState>,
    ) -> Option<PathState> {
        let mut states = vec![original.as_ref()];
        states.extend(self.0.get(path).into_iter().flatten().map(|version| version.state.as_ref()));
        let is_taken_back = |older: Option<&PathState>, newer: Option<&PathState>| {
            merge(newer, older, theirs).is_ok_and(|taken_back| taken_back.as_ref() == theirs)
        };
        let mut ancestor = states.last().copied().flatten().cloned();
        for step in states.windows(2).rev() {
            let older = step[0];
            let newer = step[1];
            if is_taken_back(older, ancestor.as_ref()) {
                ancestor = older.cloned();
            } else if is_taken_back(older, newer)
                && let Ok(without) = merge(newer, older, ancestor.as_ref())
            {
                ancestor = without;
            }
        }
        ancestor
    }
}
