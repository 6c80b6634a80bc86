//! Has the kernel drop what it has cached about names that were reported to have changed behind its back.
//!
//! Dropping an entry detaches whatever is mounted at or below it, and fails `getcwd` there. So an entry is dropped only
//! when it does not lead to what the disk has.

use std::collections::{BTreeMap, BTreeSet};

use super::Passthrough;
use crate::beneath::Stat;
use crate::opcode::RelPath;
use crate::shell::{NodeId, Slot, Stale};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SuspectName {
    pub dir: NodeId,
    /// Empty for the directory itself.
    pub name: Box<[u8]>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Suspicion {
    /// The name may have been made, deleted or moved.
    pub name: bool,
    /// It was not the daemon's own doing, so the cache goes even if the times are the same.
    pub has_changed: bool,
}

impl Passthrough {
    pub(crate) fn refresh(&self, suspects: &BTreeMap<SuspectName, Suspicion>) {
        if suspects.is_empty() {
            return;
        }
        // No lookup may be between reading the disk and noting what it found.
        let _naming = self.naming.write();
        // Names come first, or a file that was written in a directory which has moved would seem gone.
        self.refresh_each(suspects.iter().filter(|(_, suspicion)| suspicion.name));
        self.refresh_each(suspects.iter().filter(|(_, suspicion)| !suspicion.name));
    }

    fn refresh_each<'a>(&self, suspects: impl Iterator<Item = (&'a SuspectName, &'a Suspicion)>) {
        let mut outdated = BTreeMap::new();
        let mut changed_dirs = BTreeMap::new();
        for (suspect, &suspicion) in suspects {
            let slot = Slot { parent: suspect.dir, name: &suspect.name };
            if suspicion.has_changed {
                self.contested.lock().add(slot);
            }
            if self.nodes.lock().get(suspect.dir).is_none() {
                continue;
            }
            if suspicion.name || suspect.name.is_empty() {
                let of_dir: &mut Suspicion = changed_dirs.entry(suspect.dir).or_default();
                of_dir.has_changed |= suspicion.has_changed;
            }
            if suspect.name.is_empty() {
                continue;
            }
            let there = self.stat_of_slot(slot);
            let has_new_content = there.is_some_and(|stat| self.refresh_node(&stat, suspicion));
            if has_new_content {
                self.contested.lock().add(slot);
            }
            if !there.is_some_and(|stat| self.is_known_as(slot, &stat)) {
                outdated.insert((suspect.dir, &*suspect.name), there);
            }
        }
        self.correct_names(&outdated);
        for (dir, suspicion) in changed_dirs {
            match self.path(dir).ok().and_then(|path| self.root.stat(&path).ok()?) {
                Some(stat) if stat.node == dir => {
                    self.refresh_node(&stat, suspicion);
                }
                _ => self.invalidate_node(dir),
            }
        }
    }

    /// As [`Self::refresh`], for paths that are known to have changed.
    pub(crate) fn refresh_paths(&self, paths: &[RelPath]) {
        let mut suspects = BTreeMap::new();
        for path in paths {
            if let Ok(Some(dir)) = self.root.stat(&path.parent()) {
                let suspect = SuspectName { dir: dir.node, name: path.name().into() };
                suspects.insert(suspect, Suspicion { name: true, has_changed: true });
            }
        }
        self.refresh(&suspects);
    }

    /// Returns whether the node differs from how it was last seen.
    fn refresh_node(&self, stat: &Stat, suspicion: Suspicion) -> bool {
        let differs = self.notice(stat);
        if !differs && suspicion.has_changed && self.nodes.lock().get(stat.node).is_some() {
            self.invalidate_node(stat.node);
        }
        differs
    }

    /// Each of these names leads on disk to nothing, or to a node that the kernel does not know by it.
    fn correct_names(&self, outdated: &BTreeMap<(NodeId, &[u8]), Option<Stat>>) {
        if outdated.is_empty() {
            return;
        }
        let mut nodes = self.nodes.lock();
        let mut to_drop = BTreeSet::new();
        for (holder, parent, name) in nodes.holders(|slot| outdated.contains_key(&(slot.parent, slot.name))) {
            nodes.remove_name(holder, Slot { parent, name: &name }, None);
            to_drop.insert((parent, name.into_vec()));
        }
        for (&(parent, name), there) in outdated {
            let Some(stat) = there else { continue };
            // The kernel may remember that it is absent.
            to_drop.insert((parent, name.to_vec()));
            let is_known = nodes.get(stat.node).is_some_and(|node| stat.may_be_of(node.generation));
            if is_known && nodes.get(parent).is_some() {
                // So that programs which have it open can go on using it.
                nodes.reference(Some(Slot { parent, name }), stat);
                nodes.forget(stat.node, 1);
            }
        }
        for (parent, name) in to_drop {
            self.contested.lock().add(Slot { parent, name: &name });
            self.invalidations.push(Stale::Entry(parent, name));
        }
    }

    pub(super) fn stat_of_slot(&self, slot: Slot<'_>) -> Option<Stat> {
        self.root.stat_at(self.locate(slot).ok()?.dir, slot.name).ok()
    }

    /// Whether the kernel's entry for `slot` leads to this very node, if it has one.
    pub(super) fn is_known_as(&self, slot: Slot<'_>, stat: &Stat) -> bool {
        let mut nodes = self.nodes.lock();
        nodes.get(stat.node).is_some_and(|node| stat.may_be_of(node.generation) && node.index_of_name(slot).is_some())
    }
}
