//! Which paths a directory's history leaves out. An apply could not be undone there, so it does not touch them.
//!
//! The rules are read from the files, because the directory may have no history yet.

use std::collections::HashMap;

use rustix::fs::OFlags;

use crate::beneath::{self, Root};
use crate::opcode::RelPath;
use crate::opcode::rules::{self, DefaultIgnores, ParentDir, Rules};
use crate::shell::Kind;

pub(crate) struct LeftOut {
    rules: Rules,
    defaults: DefaultIgnores,
    /// Where the workspace's root lies in the recorded directory.
    prefix: RelPath,
    dirs: HashMap<RelPath, bool>,
}

fn start_of(root: &Root, path: &RelPath, length: usize) -> Option<Vec<u8>> {
    beneath::read_at(&root.open_at(path, OFlags::RDONLY | OFlags::NONBLOCK).ok()?, 0, length).ok()
}

impl LeftOut {
    /// `top` is the recorded directory.
    pub(crate) fn new(top: &Root, prefix: RelPath, defaults: DefaultIgnores) -> Self {
        let file = start_of(top, &RelPath::ROOT.join(rules::FILE), rules::MAX_SIZE as usize).unwrap_or_default();
        Self { rules: Rules::parse(&file, defaults), defaults, prefix, dirs: HashMap::new() }
    }

    /// A tag on either of the `sides` makes a directory a cache.
    pub(super) fn covers(&mut self, path: &RelPath, kind: Kind, sides: [&Root; 2]) -> bool {
        let deepest_dir = if kind == Kind::Dir { path.clone() } else { path.parent() };
        for dir in deepest_dir.prefixes() {
            let is_left_out = match self.dirs.get(&dir) {
                Some(&known) => known,
                None => self.is_named(&dir, Kind::Dir) || sides.iter().any(|root| self.is_cache(root, &dir)),
            };
            self.dirs.insert(dir, is_left_out);
            if is_left_out {
                return true;
            }
        }
        self.is_named(path, kind)
    }

    fn is_named(&self, path: &RelPath, kind: Kind) -> bool {
        self.rules.leaves_out(&self.prefix.join(path.as_bytes()), kind, ParentDir::Ordinary)
    }

    fn is_cache(&self, root: &Root, dir: &RelPath) -> bool {
        let is_tag = |name: &&[u8]| {
            start_of(root, &dir.join(name), rules::SIGNATURE.len()).is_some_and(|start| rules::is_tag(name, &start))
        };
        self.defaults.tags().iter().any(is_tag) && self.rules.honours_tag(&self.prefix.join(dir.as_bytes()))
    }
}
