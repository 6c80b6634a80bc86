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

    /// Run `id`, or else the last one that no other run started.
    pub fn run(&self, id: Option<RunId>) -> Result<Run> {
        let mut runs = self.runs()?.into_iter();
        match id {
            Some(id) => runs.rfind(|run| run.id == id).ok_or_else(|| {
                Error::of(ErrorKind::NotFound, format!("there is no run {id}"))
                    .hint("`everfs undo --list` shows the runs")
            }),
            None => runs.rfind(|run| run.outer.is_none()).ok_or_else(|| {
                Error::of(ErrorKind::NotFound, "there is no run to undo")
                    .hint("`everfs run -- CMD` makes one; `everfs restore` goes back without")
            }),
        }
    }
}
