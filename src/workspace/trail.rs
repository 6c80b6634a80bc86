//! The base's paths of the changed nodes, and of every directory above them.
//!
//! A file that is changed in place is found through its name in the base. The base can lose that name: a
//! repository is deleted, a file is forgotten, a cache is cleared. The trail then still leads to the work.

use std::collections::{BTreeSet, HashMap};

use super::base_path::{name_of, parent_of};
use super::tree::PendingTree;

/// The names in each directory.
#[derive(Default)]
pub(crate) struct Trail(HashMap<Vec<u8>, BTreeSet<Vec<u8>>>);

impl Trail {
    pub(super) fn of(tree: &PendingTree) -> Self {
        let mut trail = Self::default();
        for origin in tree.nodes.values().filter_map(|node| node.origin.as_deref()) {
            trail.add(origin);
        }
        trail
    }

    pub(super) fn add(&mut self, mut path: &[u8]) {
        while !path.is_empty() && !self.has(path) {
            self.0.entry(parent_of(path).into()).or_default().insert(name_of(path).into());
            path = parent_of(path);
        }
    }

    pub(super) fn has(&self, path: &[u8]) -> bool {
        self.0.get(parent_of(path)).is_some_and(|names| names.contains(name_of(path)))
    }

    pub(super) fn leads_through(&self, dir: &[u8]) -> bool {
        self.0.contains_key(dir)
    }

    pub(super) fn names_in(&self, dir: &[u8]) -> impl Iterator<Item = &Vec<u8>> {
        self.0.get(dir).into_iter().flatten()
    }
}
