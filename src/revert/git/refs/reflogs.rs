//! Reflogs that are files. They never conflict: lost lines come back, and a ref that goes back gains a line.

use std::collections::{BTreeMap, BTreeSet};

use gix::ObjectId;

use super::set::{RefName, RefSet, STASH};
use crate::Result;
use crate::revert::git::dir::GitDir;
use crate::revert::git::draft::Draft;
use crate::revert::git::scratch::{lines, object_id, words};
use crate::revert::git::timeline::{GitTimeline, reinsert};

type LogLines = Vec<Vec<u8>>;

/// The logs of one Git directory that are to change.
#[derive(Default)]
pub(crate) struct Reflogs {
    logs: BTreeMap<RefName, LogLines>,
    /// The lines that come back.
    returning: BTreeSet<Vec<u8>>,
}

fn log_of(name: &[u8]) -> Vec<u8> {
    [b"logs/", name].concat()
}

fn split(log: Option<Vec<u8>>) -> LogLines {
    lines(&log.unwrap_or_default()).map(<[u8]>::to_vec).collect()
}

fn ids_in(line: &[u8]) -> impl Iterator<Item = ObjectId> {
    words(line).take(2).filter_map(object_id)
}

impl Reflogs {
    /// Finds the lines that the reverted changes took from the logs of the refs in `wanted`.
    pub(crate) fn with_lost_lines(dir: &GitDir<'_>, timeline: &GitTimeline<'_>, wanted: &RefSet) -> Result<Self> {
        let mut reflogs = Self::default();
        for span in timeline.spans(dir, &["logs"]) {
            let later = dir.files("logs", span.after)?;
            for (path, version) in dir.files("logs", span.before)? {
                let Some(name) = path.as_bytes().strip_prefix(b"logs/") else { continue };
                let is_concerned =
                    name != STASH && wanted.values.contains_key(name) && timeline.covers(&dir.path(path.as_bytes()));
                if !is_concerned || later.get(&path) == Some(&version) {
                    continue;
                }
                let before = split(Some(dir.content(&version)?));
                let after = split(dir.read(path.as_bytes(), span.after)?);
                let mut log = reflogs.lines_of(dir, name)?;
                let present: BTreeSet<Vec<u8>> = log.iter().cloned().collect();
                reinsert(&mut log, &before, &after, Vec::clone);
                if log.len() > present.len() {
                    reflogs.returning.extend(log.iter().filter(|line| !present.contains(*line)).cloned());
                    reflogs.logs.insert(name.to_vec(), log);
                }
            }
        }
        Ok(reflogs)
    }

    fn lines_of(&self, dir: &GitDir<'_>, name: &[u8]) -> Result<LogLines> {
        match self.logs.get(name) {
            Some(log) => Ok(log.clone()),
            None => Ok(split(dir.read(log_of(name), dir.now())?)),
        }
    }

    pub(crate) fn returning_ids(&self) -> impl Iterator<Item = ObjectId> {
        self.returning.iter().flat_map(|line| ids_in(line))
    }

    /// Notes a move in the log of `name`, if it keeps one.
    pub(crate) fn record_move(&mut self, dir: &GitDir<'_>, name: &[u8], from: ObjectId, to: ObjectId) -> Result<()> {
        let mut log = self.lines_of(dir, name)?;
        if from == to || log.is_empty() {
            return Ok(());
        }
        let seconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        log.push(format!("{from} {to} everfs <everfs> {seconds} +0000\teverfs: revert").into_bytes());
        self.logs.insert(name.to_vec(), log);
        Ok(())
    }

    /// `git fsck` would complain of a line that names one of `missing`.
    pub(crate) fn write(&self, draft: &mut Draft<'_>, dir: &GitDir<'_>, missing: &BTreeSet<ObjectId>) -> Result<()> {
        for (name, log) in &self.logs {
            let mut file = Vec::new();
            for line in log.iter().filter(|line| !ids_in(line).any(|id| missing.contains(&id))) {
                file.extend(line);
                file.push(b'\n');
            }
            if dir.read(log_of(name), dir.now())?.unwrap_or_default() != file {
                draft.write(dir, log_of(name), file)?;
            }
        }
        Ok(())
    }
}
