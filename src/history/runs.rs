//! The runs that history has recorded.

use super::History;
use crate::opcode::{RunId, Seq};
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub struct Run {
    pub id: RunId,
    /// The run that started this one, if any.
    pub outer: Option<RunId>,
    /// The moment just before it.
    pub seq: Seq,
    pub time: i64,
    pub command: Vec<String>,
    /// `None` while it runs, or if its end went unseen.
    pub status: Option<i32>,
}

impl History {
    /// Oldest first.
    pub fn runs(&self) -> Result<Vec<Run>> {
        self.index.all("SELECT run, outer_run, seq, time, command, status FROM runs ORDER BY run", [], |row| {
            let command = serde_json::from_str(&row.get::<_, String>(4)?).unwrap_or_default();
            Ok(Run {
                id: row.get(0)?,
                outer: row.get(1)?,
                seq: row.get(2)?,
                time: row.get(3)?,
                command,
                status: row.get(5)?,
            })
        })
    }

    /// Run `id`, or else the last one that no other run started.
    pub fn run(&self, id: Option<RunId>) -> Result<Run> {
        let run = self.runs()?.into_iter().rfind(|run| id.map_or(run.outer.is_none(), |id| id == run.id));
        let run = run.ok_or_else(|| match id {
            Some(id) => Error::new(format!("there is no run {id}")).hint("`everfs undo --list` shows the runs"),
            None => Error::new("there is no run to undo")
                .hint("`everfs run -- CMD` makes one; `everfs restore` goes back without"),
        })?;
        Ok(run)
    }
}
