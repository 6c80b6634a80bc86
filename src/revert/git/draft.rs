//! The plan for one repository while it is being worked out.

use std::collections::{BTreeMap, BTreeSet};

use gix::ObjectId;

use super::dir::GitDir;
use crate::Result;
use crate::opcode::RelPath;
use crate::revert::compound::{CompoundPlan, Conflict, Edit, Scene, Wanted};

pub(crate) struct Draft<'a> {
    pub scene: &'a Scene<'a>,
    pub plan: CompoundPlan,
    /// Edits that add objects. They come before all others.
    pub object_edits: Vec<Edit>,
    /// Objects without which the repository would be broken, each with the ref that names it.
    pub needed: BTreeMap<ObjectId, Vec<u8>>,
    /// Objects that are brought back if they can be.
    pub welcome: BTreeSet<ObjectId>,
    removed: BTreeSet<RelPath>,
}

/// As Git shows an id.
pub(crate) fn short(id: &ObjectId) -> String {
    id.to_hex_with_len(7).to_string()
}

impl<'a> Draft<'a> {
    pub(crate) fn new(scene: &'a Scene<'a>) -> Self {
        let plan = CompoundPlan::default();
        Self {
            scene,
            plan,
            object_edits: Vec::new(),
            needed: BTreeMap::new(),
            welcome: BTreeSet::new(),
            removed: BTreeSet::new(),
        }
    }

    /// Says which Git directory is meant, unless it is the usual one.
    pub(crate) fn note(&mut self, dir: &GitDir<'_>, note: impl std::fmt::Display) {
        let path = dir.path("");
        if path.as_bytes() == b".git" {
            self.plan.notes.push(note.to_string());
        } else {
            self.plan.notes.push(format!("{path}: {note}"));
        }
    }

    /// The first of `paths` is named. The last to change one of them, tried in order, is who is involved.
    pub(crate) fn conflict(&mut self, paths: &[RelPath], reason: String, way_on: impl Into<String>) -> Result<()> {
        self.conflict_at(paths.first().cloned().unwrap_or_default(), paths, reason, way_on)
    }

    /// As [`Self::conflict`], but names `path`.
    pub(crate) fn conflict_at(
        &mut self,
        path: RelPath,
        paths: &[RelPath],
        reason: String,
        way_on: impl Into<String>,
    ) -> Result<()> {
        let mut who = None;
        for path in paths {
            if who.is_none() {
                who = self.scene.last_other_author(path)?;
            }
        }
        self.plan.conflicts.push(Conflict { path, reason, who, way_on: Some(way_on.into()) });
        Ok(())
    }

    pub(crate) fn edit(&mut self, dir: &GitDir<'_>, name: impl AsRef<[u8]>, wanted: Wanted) {
        self.plan.edits.push(Edit { path: dir.path(name), wanted });
    }

    /// Writes a file. Git leaves empty directories behind, so one may be in its place.
    pub(crate) fn write(&mut self, dir: &GitDir<'_>, name: impl AsRef<[u8]>, bytes: Vec<u8>) -> Result<()> {
        if dir.version(&name, dir.now())?.is_some_and(|version| version.is_dir()) {
            self.remove(dir, &name)?;
        }
        let mode = dir.mode_for(&name)?;
        self.edit(dir, name, Wanted::Bytes { bytes, mode });
        Ok(())
    }

    /// Removes `name` and all below it.
    pub(crate) fn remove(&mut self, dir: &GitDir<'_>, name: impl AsRef<[u8]>) -> Result<()> {
        for path in dir.tree(name, dir.now())?.into_keys().rev() {
            if self.removed.insert(dir.path(path.as_bytes())) {
                self.edit(dir, path.as_bytes(), Wanted::Absent);
            }
        }
        Ok(())
    }
}
