//! What one run changed: the tree at its end, compared with what an undo would have made of it then.

use std::collections::BTreeMap;

use super::compare::{self, Comparable, ComparedFile};
use super::filter::Filter;
use super::moments::compared;
use super::patch::FilePatch;
use crate::Result;
use crate::history::History;
use crate::opcode::{RelPath, RunId};
use crate::revert::{self, Selection, WantedBody};

/// The files on one side of the run.
struct Files<'a> {
    history: &'a History,
    bodies: BTreeMap<RelPath, WantedBody>,
}

impl Comparable for Files<'_> {
    fn file(&self, path: &RelPath) -> Result<Option<ComparedFile<'_>>> {
        let Some(body) = self.bodies.get(path) else { return Ok(None) };
        let mut file = compared(self.history, Some(&body.version))?;
        if let (Some(file), Some(bytes)) = (&mut file, &body.bytes) {
            file.size = body.size();
            file.content = Box::new(bytes.to_vec());
        }
        Ok(file)
    }
}

pub(super) fn diff(
    history: &History,
    filter: &mut Filter,
    run: RunId,
    visit: &mut dyn FnMut(FilePatch) -> Result<()>,
) -> Result<()> {
    let selection = Selection::of_run(history, &history.run(Some(run))?)?;
    let mut without = Files { history, bodies: BTreeMap::new() };
    let mut with = Files { history, bodies: BTreeMap::new() };
    let mut shown = Vec::new();
    for effect in revert::effects(history, &selection)? {
        if effect.is_dir() || !filter.admits(&effect.path) {
            continue;
        }
        if let Some(body) = effect.wanted {
            without.bodies.insert(effect.path.clone(), body);
        }
        if let Some(version) = effect.present {
            with.bodies.insert(effect.path.clone(), version.into());
        }
        shown.push(effect.path);
    }
    compare::trees(&without, &with, &shown, visit)
}
