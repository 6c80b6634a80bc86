//! The turns that are going on, each with the process of its agent.
//!
//! They are also kept in a file of the store, from which the daemon after an upgrade or a crash takes them.

use std::fs::File;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::proc_status::{open_comm, read_name, read_status};
use crate::disk::draft_of;
use crate::opcode::RunId;
use crate::{Context, Result};

const FILE: &str = "turns.json";

#[derive(Serialize, Deserialize)]
pub(crate) struct AgentProcess {
    pub pid: u32,
    /// With `name`, it tells the next daemon whether `pid` is still the same process.
    pub parent: u32,
    name: String,
    #[serde(skip)]
    comm: Option<File>,
}

impl AgentProcess {
    /// The process that is `generations` above `pid`.
    pub(crate) fn above(pid: u32, generations: usize) -> Option<Self> {
        let mut status = read_status(pid)?;
        for _ in 0..generations {
            status = read_status(status.parent)?;
        }
        Some(Self { pid: status.pid, parent: status.parent, name: status.name, comm: Some(open_comm(status.pid)?) })
    }

    /// Whether `pid` descends from it.
    pub(crate) fn is_above(&self, pid: u32) -> bool {
        let mut line = std::iter::successors(read_status(pid), |status| read_status(status.parent));
        line.any(|status| status.pid == self.pid)
    }

    fn find_again(&mut self) {
        let found = Self::above(self.pid, 0).filter(|found| found.parent == self.parent && found.name == self.name);
        self.comm = found.and_then(|found| found.comm);
    }

    fn has_its_pid(&self) -> bool {
        self.comm.as_ref().and_then(read_name).is_some()
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.has_its_pid() && read_status(self.pid).is_some_and(|status| !status.has_exited)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OpenTurn {
    pub run: RunId,
    pub agent: String,
    pub session: String,
    pub process: AgentProcess,
    /// Of the event that began it. It is made from the prompt, and so stays out of the file.
    #[serde(skip)]
    pub fingerprint: String,
    /// Whether something has been put down to it.
    #[serde(skip)]
    pub has_acted: bool,
}

impl OpenTurn {
    pub(crate) fn is_of(&self, agent: &str, session: &str) -> bool {
        self.agent == agent && self.session == session
    }
}

pub(crate) struct OpenTurns {
    file: PathBuf,
    /// Oldest first.
    turns: Vec<OpenTurn>,
    /// The last turn whose process went before it had done anything.
    orphaned: Option<OpenTurn>,
}

impl OpenTurns {
    /// The file is never synced, since no agent outlives a power cut. So one that does not read counts as empty.
    pub(crate) fn load(store_dir: &Path) -> Self {
        let file = store_dir.join(FILE);
        let text = std::fs::read(&file).unwrap_or_default();
        let mut turns: Vec<OpenTurn> = serde_json::from_slice(&text).unwrap_or_default();
        for turn in &mut turns {
            turn.process.find_again();
        }
        Self { file, turns, orphaned: None }
    }

    pub(crate) fn all(&self) -> &[OpenTurn] {
        &self.turns
    }

    /// The turn that owns what the process `pid` does now: the last that it began.
    pub(super) fn claim(&mut self, pid: u32) -> Option<RunId> {
        let turn = self.turns.iter_mut().rfind(|turn| turn.process.pid == pid && turn.process.has_its_pid())?;
        turn.has_acted = true;
        Some(turn.run)
    }

    pub(super) fn add(&mut self, turn: OpenTurn) {
        self.orphaned.take_if(|earlier| earlier.is_of(&turn.agent, &turn.session));
        self.turns.push(turn);
        self.keep();
    }

    pub(super) fn remove(&mut self, run: RunId) {
        for turn in self.turns.extract_if(.., |turn| turn.run == run) {
            if !turn.has_acted && !turn.process.is_alive() {
                self.orphaned = Some(turn);
            }
        }
        self.keep();
    }

    /// Whether the last turn of a session was put down to a process that ended at once. It says so only once.
    pub(super) fn take_orphaned(&mut self, agent: &str, session: &str) -> bool {
        self.orphaned.take_if(|turn| turn.is_of(agent, session)).is_some()
    }

    /// An old file would open turns again that have ended, so none is better.
    fn keep(&self) {
        if self.turns.is_empty() || self.write().inspect_err(|error| tracing::warn!("{error}")).is_err() {
            let _ = std::fs::remove_file(&self.file);
        }
    }

    fn write(&self) -> Result<()> {
        let draft = draft_of(&self.file);
        std::fs::write(&draft, serde_json::to_vec(&self.turns)?).cannot("write", &draft)?;
        std::fs::rename(&draft, &self.file).cannot("replace", &self.file)
    }
}
