//! What a workspace had at each path when it was last applied. The next merge starts from there,
//! so that it does not conflict with the workspace's own earlier work.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::state::{PathState, merge};
use crate::disk::Disk;
use crate::opcode::RelPath;
use crate::workspace::layout::applied_in;
use crate::{Context, Result};

#[derive(Default, Serialize, Deserialize)]
pub struct Applied(BTreeMap<RelPath, Option<PathState>>);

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
                .map_err(|error| error.hint("delete that file; it only spares conflicts with what was applied before")),
        }
    }

    pub(crate) fn save(&self, home: &Path) -> Result<()> {
        Disk::real().replace(&applied_in(home), &postcard::to_stdvec(self)?)
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &RelPath> {
        self.0.keys()
    }

    pub(super) fn has_deleted(&self, path: &RelPath) -> bool {
        self.0.get(path).is_some_and(Option::is_none)
    }

    pub(super) fn note(&mut self, path: RelPath, state: Option<PathState>) {
        self.0.insert(path, state);
    }

    /// What the workspace's changes to `path` start from: what was applied, unless the directory has
    /// taken that back since, as by an undo. It is then the `original` again.
    pub(super) fn ancestor(
        &self,
        path: &RelPath,
        original: Option<PathState>,
        theirs: Option<&PathState>,
    ) -> Option<PathState> {
        let Some(applied) = self.0.get(path) else { return original };
        let taken_back = merge(applied.as_ref(), original.as_ref(), theirs);
        if taken_back.is_ok_and(|taken_back| taken_back.as_ref() == theirs) { original } else { applied.clone() }
    }
}
