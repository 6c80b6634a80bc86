//! A merge, rebase or the like that is in progress. Its files come and go together.

use std::collections::BTreeMap;

use super::dir::GitDir;
use super::draft::Draft;
use super::layout::OPERATION_FILES;
use super::refs::{RefName, RefSet};
use super::scratch::{object_id, words};
use super::timeline::{GitTimeline, ValueOutcome, verdict};
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::revert::compound::Wanted;

/// The files that show an operation to be in progress, each with its command.
const SIGNS: [(&str, &str); 7] = [
    ("rebase-merge", "rebase"),
    ("rebase-apply", "rebase"),
    ("MERGE_HEAD", "merge"),
    ("CHERRY_PICK_HEAD", "cherry-pick"),
    ("REVERT_HEAD", "revert"),
    ("sequencer", "cherry-pick"),
    ("BISECT_START", "bisect"),
];

/// Empty if nothing is in progress.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct InProgress {
    files: BTreeMap<RelPath, Vec<u8>>,
}

impl InProgress {
    pub(crate) fn read(dir: &GitDir<'_>, seq: Seq) -> Result<Self> {
        let mut found = Self::default();
        for name in dir.list("", seq)?.iter().filter(|name| OPERATION_FILES.iter().any(|file| file.as_bytes() == *name))
        {
            for (path, version) in dir.files(name, seq)? {
                found.files.insert(path, dir.content(&version)?);
            }
        }
        if found.sign(&RefSet::default()).is_none() {
            found.files.clear();
        }
        Ok(found)
    }

    /// The file that shows it, and the command. With reftables some of these are refs.
    pub(crate) fn sign(&self, refs: &RefSet) -> Option<(&'static str, &'static str)> {
        let has_file = |sign: &str| self.files.keys().any(|path| path.names().next() == Some(sign.as_bytes()));
        SIGNS.into_iter().find(|(sign, _)| has_file(sign) || refs.values.contains_key(sign.as_bytes()))
    }

    /// The branch that a rebase will move when it ends.
    pub(crate) fn branch(&self) -> Option<RefName> {
        let (_, name) = self.files.iter().find(|(path, _)| path.name() == b"head-name")?;
        name.starts_with(b"refs/").then(|| name.trim_ascii().to_vec())
    }
}

pub(crate) struct OperationMerge {
    pub now: InProgress,
    pub wanted: InProgress,
    /// The moment whose operation comes back.
    pub from: Option<Seq>,
}

impl OperationMerge {
    pub(crate) fn unchanged(dir: &GitDir<'_>) -> Result<Self> {
        let now = InProgress::read(dir, dir.now())?;
        Ok(Self { wanted: now.clone(), now, from: None })
    }

    pub(crate) fn of(draft: &mut Draft<'_>, dir: &GitDir<'_>, timeline: &GitTimeline<'_>) -> Result<Self> {
        let mut merge = Self::unchanged(dir)?;
        for span in timeline.spans(dir, &OPERATION_FILES) {
            let before = InProgress::read(dir, span.before)?;
            match verdict(&before, &InProgress::read(dir, span.after)?, &merge.wanted) {
                ValueOutcome::Keep => continue,
                ValueOutcome::GoBack => {}
                ValueOutcome::Clash => {
                    // Someone has finished it.
                    let Some((sign, command)) = merge.wanted.sign(&RefSet::default()) else { continue };
                    refuse(draft, dir, sign, command)?;
                }
            }
            merge.wanted = before;
            merge.from = Some(span.before);
        }
        Ok(merge)
    }

    pub(crate) fn write(&self, draft: &mut Draft<'_>, dir: &GitDir<'_>) -> Result<()> {
        let Some(from) = self.from.filter(|_| self.now != self.wanted) else { return Ok(()) };
        for (operation, what) in [(&self.now, "called off"), (&self.wanted, "back")] {
            if let Some((_, command)) = operation.sign(&RefSet::default()) {
                draft.note(dir, format!("{command} in progress: {what}"));
            }
        }
        for name in OPERATION_FILES {
            for path in dir.tree(name, dir.now())?.into_keys().rev() {
                if !self.wanted.files.keys().any(|kept| kept.starts_with(&path)) {
                    draft.remove(dir, path.as_bytes())?;
                }
            }
        }
        for (path, content) in &self.wanted.files {
            draft.welcome.extend(words(content).filter_map(object_id));
            if let Some(version) = dir.version(path.as_bytes(), from)? {
                draft.edit(dir, path.as_bytes(), Wanted::Version(version));
            }
        }
        Ok(())
    }
}

pub(crate) fn refuse(draft: &mut Draft<'_>, dir: &GitDir<'_>, sign: &str, command: &str) -> Result<()> {
    let end = if command == "bisect" { "reset" } else { "--abort" };
    let way_on = format!("finish it, or call it off with `git {command} {end}`");
    draft.conflict(&[dir.path(sign), dir.path("reftable")], format!("a {command} is in progress"), way_on)
}
