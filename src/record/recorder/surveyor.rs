//! Keeps every recorded directory watched, and finds what changed while one was not.

use rustix::io::Errno;

use super::aligner::Aligner;
use super::disk_node::is_recordable;
use crate::beneath::Stat;
use crate::opcode::RelPath;
use crate::record::watch::DirtyName;
use crate::shell::Kind;

impl Aligner {
    /// Watches one directory, and marks as dirty what differs in it. Returns the recorded directories that it holds.
    /// It records nothing, so it may run while a change is being made.
    pub(crate) fn survey(&mut self, dir: &RelPath) -> Vec<RelPath> {
        let mut subdirs = Vec::new();
        let listing = match self.watch_and_list(dir) {
            Ok(listing) => listing,
            Err(errno) => {
                // If it was moved or deleted, that has been reported.
                if !matches!(errno, Errno::NOENT | Errno::NOTDIR | Errno::LOOP) {
                    self.suspect(dir);
                }
                return subdirs;
            }
        };
        for path in self.ledger().children(dir) {
            if !listing.contains_key(path.name()) {
                self.suspect(&path);
            }
        }
        if self.root.stat(dir).ok().flatten().is_some_and(|stat| !self.is_untouched(dir, &stat)) {
            self.suspect_attributes(dir);
        }
        for (name, stat) in listing {
            let path = dir.join(&name);
            if stat.kind == Kind::Dir && self.ledger().has_dir(&path) {
                subdirs.push(path);
            } else if self.has(&path) || (is_recordable(stat.kind) && !self.ignores(&path, stat.kind)) {
                self.note_links(&stat);
                if !self.is_untouched(&path, &stat) {
                    self.suspect(&path);
                }
            }
        }
        subdirs
    }

    /// A directory was made through the mount, and a program beneath may have been quicker than its watch.
    pub(super) fn watch_new_dir(&mut self, dir: &RelPath) {
        if self.watch.mechanism().is_some() && !self.watch_and_list(dir).is_ok_and(|listing| listing.is_empty()) {
            self.suspect(dir);
        }
    }

    /// A directory was moved through the mount, perhaps away from where it was about to be looked at.
    pub(super) fn watch_moved_dir(&mut self, dir: &RelPath, stat: &Stat) {
        let Some(recorded) = self.ledger().id(dir) else { return };
        if self.watch.mechanism().is_none() {
            return;
        }
        self.watch.collect();
        if !self.watch.is_complete() || !self.watch.covers(stat.node, recorded) {
            self.suspect(dir);
        }
    }

    /// Has the watch's thread align `path` and all below it.
    pub(super) fn suspect(&self, path: &RelPath) {
        if let Some(dir) = self.ledger().id(&path.parent()) {
            self.watch.suspect(DirtyName { dir, name: path.name().into() });
        }
    }

    fn suspect_attributes(&self, dir: &RelPath) {
        if let Some(dir) = self.ledger().id(dir) {
            self.watch.suspect_attributes(dir);
        }
    }
}
