//! `.everfsignore` as it is in force.
//!
//! A run must not hide its own damage. So after it has changed the file, and until it has ended, a
//! path is left out only if both the earlier version and the latest say so.

use std::collections::BTreeSet;

use rustix::fs::OFlags;

use super::emitter::Emitter;
use crate::Result;
use crate::beneath::{self, Root};
use crate::opcode::rules::{self, DefaultIgnores, ParentDir, Rules};
use crate::opcode::{Process, RelPath, RunId};
use crate::shell::Kind;
use crate::store::ledger::Ledger;

/// What `.everfsignore` holds now. One that cannot be read counts as empty.
pub(crate) fn read_rules_file(root: &Root) -> Vec<u8> {
    let Ok(fd) = root.force_open(&RelPath::ROOT.join(rules::FILE), OFlags::RDONLY) else { return Vec::new() };
    beneath::read_at(&fd, 0, rules::MAX_SIZE as usize).unwrap_or_default()
}

struct ParsedRules {
    text: Vec<u8>,
    rules: Rules,
}

pub(crate) struct RulesFile {
    pub defaults: DefaultIgnores,
    latest: ParsedRules,
    earlier: Option<ParsedRules>,
    /// The runs that keep `earlier` in force.
    pub awaited: BTreeSet<RunId>,
}

impl RulesFile {
    pub(crate) fn new(text: Vec<u8>, defaults: DefaultIgnores) -> Self {
        let latest = ParsedRules { rules: Rules::parse(&text, defaults), text };
        Self { defaults, latest, earlier: None, awaited: BTreeSet::new() }
    }

    pub(crate) fn latest_text(&self) -> &[u8] {
        &self.latest.text
    }

    /// The last version that took full effect.
    pub(crate) fn settled_text(&self) -> &[u8] {
        &self.earlier.as_ref().unwrap_or(&self.latest).text
    }

    pub(crate) fn problems(&self) -> &[String] {
        &self.latest.rules.problems
    }

    pub(crate) fn is_anchored(&self) -> bool {
        self.versions().any(|rules| rules.anchored)
    }

    pub(crate) fn is_unsettled(&self) -> bool {
        self.earlier.is_some()
    }

    /// Adds a version, which leaves out nothing new before [`Self::settle`].
    pub(crate) fn add_version(&mut self, text: Vec<u8>) {
        let added = ParsedRules { rules: Rules::parse(&text, self.defaults), text };
        let previous = std::mem::replace(&mut self.latest, added);
        self.earlier.get_or_insert(previous);
    }

    /// Gives the latest version full effect, and drops from history what it leaves out.
    pub(crate) fn settle(&mut self, emitter: &mut Emitter) -> Result<()> {
        let earlier = self.earlier.take();
        self.awaited.clear();
        let dropped = self.drop_ignored(emitter, &RelPath::ROOT);
        if dropped.is_err() {
            // So that it is tried again.
            self.earlier = earlier;
        }
        dropped
    }

    pub(crate) fn leaves_out(&self, path: &RelPath, kind: Kind, parent: ParentDir) -> bool {
        self.versions().all(|rules| rules.leaves_out(path, kind, parent))
    }

    /// Whether `path` is left out, also because its directory is.
    pub(crate) fn ignores(&self, ledger: &Ledger, path: &RelPath, kind: Kind) -> bool {
        let Some(dir) = ledger.get(&path.parent()) else { return true };
        let parent = if dir.is_cache { ParentDir::Cache } else { ParentDir::Ordinary };
        self.leaves_out(path, kind, parent)
    }

    /// Records the deletion of all that is ignored at or below `top`.
    pub(crate) fn drop_ignored(&self, emitter: &mut Emitter, top: &RelPath) -> Result<()> {
        for path in emitter.ledger.subtree(top) {
            // It may have gone with its directory.
            let Some(known) = emitter.ledger.get(&path) else { continue };
            if self.ignores(&emitter.ledger, &path, known.kind) {
                emitter.remove_tree(&Process::none(Process::IGNORED), &path)?;
            }
        }
        Ok(())
    }

    fn versions(&self) -> impl Iterator<Item = &Rules> {
        [Some(&self.latest), self.earlier.as_ref()].into_iter().flatten().map(|version| &version.rules)
    }
}
