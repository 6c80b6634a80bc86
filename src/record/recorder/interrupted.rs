//! Records a change that a daemon made on disk and died before it could journal.
//!
//! A scan would find it too, but as nobody's: an undo of its run would then leave it in place.

use super::aligner::{Aligner, Pass};
use crate::Result;
use crate::opcode::{Operation, RelPath, Stamp};
use crate::shell::Kind;

impl Aligner {
    /// `paths` are the one that the change was about, or the two of a rename.
    pub(crate) fn align_interrupted(&mut self, pass: &Pass<'_>, paths: &[RelPath]) -> Result<()> {
        self.refresh_rules()?;
        if let [from, to] = paths {
            self.record_if_renamed(pass, from, to)?;
        }
        for path in paths {
            let is_dir_on_disk = self.root.stat(path)?.is_some_and(|stat| stat.kind == Kind::Dir);
            match self.ledger().get(path) {
                // What has changed inside it is someone else's doing.
                Some(known) if known.kind == Kind::Dir && is_dir_on_disk => continue,
                // A write within one clock tick of the one before leaves the same stamp.
                Some(known) => {
                    let doubted = Stamp { ctime: Default::default(), ..known.stamp };
                    self.emitter.ledger.stamp(path, doubted);
                }
                None => {}
            }
            self.align_tree(pass, path)?;
        }
        Ok(())
    }

    fn record_if_renamed(&mut self, pass: &Pass<'_>, from: &RelPath, to: &RelPath) -> Result<()> {
        let (Some(known), Some(moved)) = (self.ledger().get(from), self.root.stat(to)?) else { return Ok(()) };
        if known.stamp.inode != moved.node.0 || self.root.stat(from)?.is_some() || self.ignores(to, moved.kind) {
            return Ok(());
        }
        for child in self.ledger().children(to) {
            self.emitter.remove_tree(pass.process, &child)?;
        }
        let old_path = from.clone();
        let new_path = to.clone();
        let rename = match moved.kind {
            Kind::Dir => Operation::DirRename { old_path, new_path },
            _ => Operation::FileRename { old_path, new_path },
        };
        // It was aligned just before the rename, so its new stamp hides nothing.
        self.emitter.emit(pass.process, rename, Some(&moved))
    }
}
