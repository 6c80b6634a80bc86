//! Marks and runs.

use super::database::Index;
use crate::opcode::{Record, RunId, Seq, Turn};
use crate::{Result, text};

/// In characters.
const SHORT_TITLE: usize = 50;

#[derive(Clone, Debug)]
pub struct Mark {
    pub name: String,
    pub seq: Seq,
    pub time: i64,
}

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

impl Run {
    /// `None` for the run of a command.
    pub fn turn(&self) -> Option<Turn> {
        Turn::of_command(&self.command)
    }

    /// Its command, or its agent and prompt, on one line that is safe for a terminal.
    pub fn title(&self) -> String {
        let title = match self.turn() {
            Some(turn) => format!("{}: {}", turn.agent, turn.prompt.split_whitespace().collect::<Vec<_>>().join(" ")),
            None => self.command.join(" "),
        };
        text::escape(title.as_bytes())
    }

    /// The start of [`Self::title`], for the end of a line.
    pub fn short_title(&self) -> String {
        let title = self.title();
        match title.char_indices().nth(SHORT_TITLE) {
            Some((end, _)) => format!("{}{}", &title[..end], Turn::CUT),
            None => title,
        }
    }
}

impl Index {
    /// Oldest first.
    pub fn marks(&self) -> Result<Vec<Mark>> {
        let sql = "SELECT name, seq, time FROM marks ORDER BY seq, time";
        self.all(sql, [], |row| Ok(Mark { name: row.get(0)?, seq: row.get(1)?, time: row.get(2)? }))
    }

    pub(super) fn put_mark(&self, name: &str, record: &Record) -> Result<()> {
        self.execute("REPLACE INTO marks VALUES (?, ?, ?)", (name, record.seq, record.time))
    }

    pub(super) fn delete_mark(&self, name: &str) -> Result<()> {
        self.execute("DELETE FROM marks WHERE name = ?", [name])
    }

    /// Oldest first.
    pub fn runs(&self) -> Result<Vec<Run>> {
        self.all("SELECT run, outer_run, seq, time, command, status FROM runs ORDER BY run", [], |row| {
            let command: String = row.get(4)?;
            Ok(Run {
                id: row.get(0)?,
                outer: row.get(1)?,
                seq: row.get(2)?,
                time: row.get(3)?,
                command: serde_json::from_str(&command).unwrap_or_default(),
                status: row.get(5)?,
            })
        })
    }

    pub(super) fn start_run(&self, run: RunId, command: &[String], record: &Record) -> Result<()> {
        let outer = record.process.run;
        let row = (run, outer, record.seq, record.time, serde_json::to_string(command)?);
        self.execute("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, NULL)", row)
    }

    pub(super) fn end_run(&self, run: RunId, status: i32) -> Result<()> {
        self.execute("UPDATE runs SET status = ? WHERE run = ?", (status, run))
    }
}
