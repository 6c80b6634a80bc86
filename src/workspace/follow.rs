//! Following the base of a mounted workspace when it moves, goes or comes back.

use super::overlay::{JournalName, Overlay};
use crate::Result;
use crate::shell::{FsError, FsResult, Stale};

impl Overlay {
    /// Runs `operation`, and once more if it failed because the base is no longer where it was.
    pub(super) fn following<T>(&self, operation: impl Fn() -> FsResult<T>) -> FsResult<T> {
        match operation() {
            Err(FsError::Failed(_)) if self.notice_move() => operation(),
            outcome => outcome,
        }
    }

    /// Returns whether there is another base now. One that is known to be gone is not looked for again.
    pub(super) fn notice_move(&self) -> bool {
        let view = self.view.lock();
        let origin = view.state.origin.clone();
        let is_known_gone = view.base.is_gone();
        drop(view);
        if is_known_gone || origin.is_in_place() {
            return false;
        }
        self.follow_base().inspect_err(|error| tracing::error!("{error}")).is_ok()
    }

    /// Makes sure that the base is read from where it is now.
    pub(super) fn follow_base(&self) -> Result<()> {
        let mut journal_name = self.flushing.lock();
        let view = self.view.lock();
        let origin = view.state.origin.clone();
        let was_gone = view.base.is_gone();
        drop(view);
        let moved_to = origin.after_move(&self.home);
        if !was_gone && moved_to.is_none() && origin.is_in_place() {
            return Ok(());
        }
        let found = moved_to.as_ref().unwrap_or(&origin).open_held(&self.disk, &self.home)?;
        if was_gone && found.is_gone() {
            return Ok(());
        }

        let view = &mut *self.view.lock();
        if let Some(origin) = moved_to {
            view.state.origin = origin;
            // The journal has no edit for this, so it is written anew.
            *journal_name = JournalName::Unsynced;
            view.journal.compact(&view.state)?;
        }
        if found.is_gone() {
            tracing::error!("{}", view.state.origin.gone());
        }
        view.base = found;
        for id in view.held_ids() {
            self.invalidations.push(Stale::Node(id));
        }
        Ok(())
    }
}
