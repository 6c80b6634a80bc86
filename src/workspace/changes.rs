//! The whole tree at once: what differs from the base, and dropping it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::overlay::Overlay;
use super::pending::Pending;
use super::tree::{Body, Change, join, parent_of};
use super::{Base, Origin};
use crate::shell::{FsResult, Kind, NodeId, Slot, Stale};

/// What each name leads to; `None` where that cannot be read.
type Entries = BTreeMap<(NodeId, Vec<u8>), Option<(NodeId, Kind)>>;

impl Pending {
    /// The sorted paths of files and symlinks, here or in the base, that may differ between the two.
    pub fn changed_paths(&self) -> FsResult<BTreeSet<Vec<u8>>> {
        let mut touched = HashSet::new();
        for mut origin in self.state.tree.nodes.values().filter_map(|node| node.origin.as_deref()) {
            while touched.insert(origin) {
                origin = parent_of(origin);
            }
        }
        let mut changed = BTreeSet::new();
        let mut queue = vec![(Vec::new(), Some((NodeId::ROOT, self.node(NodeId::ROOT)?)))];
        while let Some((path, new)) = queue.pop() {
            let in_place = new.as_ref().map(|(_, node)| node).filter(|node| node.origin.as_ref() == Some(&path));
            if in_place.is_some() && !touched.contains(&path[..]) {
                continue;
            }
            let old = self.base.find(&path)?;
            let kinds = [old.map(|old| old.kind), new.as_ref().map(|(_, node)| node.kind)];
            let same =
                in_place.is_some_and(|node| node.body == Body::Base && old.is_some_and(|old| old.mode == node.mode));
            if !same && kinds.iter().any(|kind| matches!(kind, Some(Kind::File | Kind::Symlink))) {
                changed.insert(path.clone());
            }
            let dir = new.filter(|(_, node)| node.kind == Kind::Dir);
            let mut names = dir.as_ref().map(|(id, dir)| self.names(*id, dir)).transpose()?.unwrap_or_default();
            if kinds[0] == Some(Kind::Dir) {
                names.extend(self.base.names(&path)?);
            }
            for name in names.iter().filter(|name| *name != b".git") {
                let child = dir.as_ref().map(|(id, dir)| self.child(dir, Slot { parent: *id, name }));
                queue.push((join(&path, name), child.transpose()?.flatten()));
            }
        }
        Ok(changed)
    }

    /// The entries of the directories that the kernel holds.
    fn known_entries(&self) -> Entries {
        let mut entries = BTreeMap::new();
        for &id in self.known.keys().chain([&NodeId::ROOT]) {
            let Ok(dir) = self.dir(id) else { continue };
            for name in self.names(id, &dir).unwrap_or_default() {
                let child = self.child(&dir, Slot { parent: id, name: &name }).ok().flatten();
                entries.insert((id, name), child.map(|(child, node)| (child, node.kind)));
            }
        }
        entries
    }
}

impl Overlay {
    pub(super) fn checkpoint(&self, commit: &str) -> FsResult<()> {
        let mut pending = self.pending.lock();
        let mut changes = pending.settled();
        changes.push(Change::Checkpoint(commit.into()));
        pending.commit(changes, false)
    }

    /// Returns to the checkpoint, or starts afresh on `onto`.
    pub(super) fn discard(&self, onto: Option<(Origin, Arc<Base>)>) -> FsResult<()> {
        let mut pending = self.pending.lock();
        let before = pending.known_entries();
        let nameless = |pending: &Pending| -> HashSet<NodeId> {
            pending.state.tree.nodes.iter().filter(|(_, node)| node.nlink == 0).map(|(id, _)| *id).collect()
        };
        let deleted = nameless(&pending);
        let (origin, base) = onto.unzip();
        pending.commit(vec![origin.map_or(Change::Revert, Change::Rebase)], true)?;
        pending.base = base.unwrap_or_else(|| pending.base.clone());
        pending.hot.clear();
        // To the kernel a deleted inode is dead for good, so what comes back must be a new one.
        for id in deleted.difference(&nameless(&pending)) {
            pending.known.entry(*id).and_modify(|known| known.generation = known.generation.wrapping_add(1));
        }
        let after = pending.known_entries();
        // Dropping an unchanged name would cut off the programs that are inside that directory.
        let differing: BTreeSet<_> =
            before.keys().chain(after.keys()).filter(|key| before.get(key) != after.get(key)).collect();
        differing.into_iter().for_each(|(dir, name)| self.invalidations.push(Stale::Entry(*dir, name.clone())));
        pending.known.keys().chain([&NodeId::ROOT]).for_each(|id| self.invalidations.push(Stale::Node(*id)));
        Ok(())
    }
}
