//! Finds marks and runs.

use super::reader::History;
use crate::opcode::RunId;
use crate::store::index::{Mark, Run};
use crate::{Error, ErrorKind, Result};

impl History {
    /// Oldest first.
    pub fn marks(&self) -> Result<Vec<Mark>> {
        self.index.marks()
    }

    pub fn mark(&self, name: &str) -> Result<Option<Mark>> {
        Ok(self.marks()?.into_iter().find(|mark| mark.name == name))
    }

    /// Oldest first.
    pub fn runs(&self) -> Result<Vec<Run>> {
        self.index.runs()
    }

    /// Run `id`, or else the last step.
    pub fn run(&self, id: Option<RunId>) -> Result<Run> {
        let runs = self.runs()?;
        match id {
            Some(id) => runs.into_iter().rfind(|run| run.id == id).ok_or_else(|| {
                Error::of(ErrorKind::NotFound, format!("there is no run {id}"))
                    .hint("`everfs undo --list` shows the runs")
            }),
            None => self.last_step(&runs, |_| true)?.cloned().ok_or_else(|| {
                if runs.iter().any(|run| run.turn().is_some()) {
                    return Error::of(ErrorKind::NotFound, "no turn has changed anything")
                        .hint("`everfs log` shows who changed what, and `everfs restore` goes back");
                }
                Error::of(ErrorKind::NotFound, "there is no run to undo")
                    .hint("`everfs run -- CMD` makes one; `everfs restore` goes back without")
            }),
        }
    }

    /// The last wanted one of `runs` that a user would take back as one step.
    pub fn last_step<'a>(&self, runs: &'a [Run], is_wanted: impl Fn(&Run) -> bool) -> Result<Option<&'a Run>> {
        for run in runs.iter().rev() {
            if self.is_step(run, runs)? && is_wanted(run) {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    /// A run inside another is none, but for the turns of an agent whose `everfs run` is still going on. Nor is a turn
    /// that only answered a question.
    fn is_step(&self, run: &Run, runs: &[Run]) -> Result<bool> {
        if run.turn().is_none() {
            return Ok(run.outer.is_none());
        }
        let outer = run.outer.and_then(|outer| runs.iter().rfind(|run| run.id == outer));
        if outer.is_some_and(|outer| outer.status.is_some() || outer.turn().is_some()) {
            return Ok(false);
        }
        let has_inner_run = runs.iter().any(|inner| inner.outer == Some(run.id));
        Ok(has_inner_run || !self.index.ops_of_run(run.id, self.seq)?.is_empty())
    }
}
