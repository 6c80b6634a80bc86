//! The history of one path, held open for a front end that moves about in it.

use std::collections::HashSet;
use std::path::Path;

use super::diff::{self, FilePatch};
use super::invocation::Invocation;
use super::log::{LoggedSave, SaveFilter};
use super::recorded::Recorded;
use super::revert::{self, Reverted};
use crate::Result;
use crate::history::{History, Moments};
use crate::opcode::{RelPath, Seq};
use crate::store::index::Save;

pub(crate) struct Timeline {
    recorded: Recorded,
    top: RelPath,
    history: History,
}

impl Timeline {
    /// Without `path`, it is the timeline of everything.
    pub(crate) fn open(invocation: &Invocation, path: Option<&Path>) -> Result<Self> {
        let (recorded, top) = Recorded::with_path(invocation, path)?;
        let history = recorded.history()?;
        Ok(Self { recorded, top, history })
    }

    /// Catches up with what has been recorded, and visits saves, newest first, until `visit` returns `false`.
    pub(crate) fn load(&mut self, selection: SaveFilter, mut visit: impl FnMut(LoggedSave) -> bool) -> Result<()> {
        self.history = self.recorded.history()?;
        let mut listed = HashSet::new();
        self.history.log(&self.top, Seq::ZERO, |save| {
            if selection == SaveFilter::Deleted && !self.history.is_still_deleted(&save, &mut listed)? {
                return Ok(true);
            }
            Ok(visit(LoggedSave::new(save, &self.top)))
        })?;
        Ok(())
    }

    /// The last moment before `save` that history still has.
    pub(crate) fn moment_before(&self, save: &Save) -> Result<Seq> {
        Moments::of(&self.history).kept_at(save.seq.previous())
    }

    /// What a save of a file changed. `None` if its content is the same as before.
    pub(crate) fn patch(&self, save: &Save) -> Result<Option<FilePatch>> {
        let mut old = None;
        self.history.log(&save.path, Seq::ZERO, |other| {
            if other.seq >= save.seq {
                return Ok(true);
            }
            old = self.history.index.entry_at(&other.path, other.seq)?;
            Ok(false)
        })?;
        let new = self.history.index.entry_at(&save.path, save.seq)?;
        diff::between_versions(&self.history, &save.path, old.as_ref(), new.as_ref())
    }

    pub(crate) fn restore(&self, path: &RelPath, seq: Seq) -> Result<Reverted> {
        revert::restore_seq(&self.recorded, path, seq)
    }
}
