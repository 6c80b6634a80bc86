//! The ignore rules in force, and taking out of history what they leave out.

use rustix::fs::OFlags;

use super::emitter::Emitter;
use crate::Result;
use crate::beneath::{self, Root};
use crate::opcode::rules::{self, ParentDir, Rules};
use crate::opcode::{Process, RelPath};
use crate::shell::Kind;
use crate::store::ledger::Ledger;

pub struct RulesInForce {
    rules: Rules,
    /// The `.everfsignore` that history was last made to follow.
    file: Vec<u8>,
}

/// What `.everfsignore` holds now. One that cannot be read counts as empty.
pub fn read_rules_file(root: &Root) -> Vec<u8> {
    let Ok(fd) = root.force_open(&RelPath::ROOT.join(rules::FILE), OFlags::RDONLY) else { return Vec::new() };
    beneath::read_at(&fd, 0, rules::MAX_SIZE as usize).unwrap_or_default()
}

impl RulesInForce {
    pub fn new(file: Vec<u8>) -> Self {
        Self { rules: Rules::parse(&file), file }
    }

    pub fn file(&self) -> &[u8] {
        &self.file
    }

    pub fn problems(&self) -> &[String] {
        &self.rules.problems
    }

    /// Whether `path` is left out, also because its directory is.
    pub fn ignores(&self, ledger: &Ledger, path: &RelPath, kind: Kind) -> bool {
        let Some(dir) = ledger.get(&path.parent()) else { return true };
        let parent = if dir.is_cache { ParentDir::Cache } else { ParentDir::Ordinary };
        self.rules.leaves_out(path, kind, parent)
    }

    /// Whether `path` is a directory in which what is left out may depend on where it is.
    pub fn depend_on_place_of(&self, ledger: &Ledger, path: &RelPath) -> bool {
        ledger.get(path).is_some_and(|known| known.kind == Kind::Dir && (self.rules.anchored || known.is_cache))
    }

    /// Puts `file` in force, and drops from history what it leaves out.
    pub fn replace(&mut self, emitter: &mut Emitter, file: Vec<u8>) -> Result<()> {
        self.rules = Rules::parse(&file);
        self.drop_ignored(emitter, &RelPath::ROOT)?;
        // Last, so that after a failure the file still counts as new.
        self.file = file;
        Ok(())
    }

    /// Records the deletion of all that is ignored at or below `top`.
    pub fn drop_ignored(&self, emitter: &mut Emitter, top: &RelPath) -> Result<()> {
        for path in emitter.ledger.subtree(top) {
            // It may have gone with its directory.
            let Some(known) = emitter.ledger.get(&path) else { continue };
            if self.ignores(&emitter.ledger, &path, known.kind) {
                emitter.remove_tree(&Process::none(Process::IGNORED), &path)?;
            }
        }
        Ok(())
    }
}
