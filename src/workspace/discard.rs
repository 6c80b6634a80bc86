//! Noting the last commit, and dropping the work that was done since.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::base::Base;
use super::journal::SpaceEffect;
use super::origin::Origin;
use super::overlay::Overlay;
use super::tree::TreeEdit;
use super::view::MergedView;
use crate::shell::{FsResult, Kind, NodeId, Slot, Stale};

/// What is left after a discard.
pub(crate) enum DiscardTo {
    /// The last commit, or the base if there has been none.
    LastCommit,
    /// A fresh copy of another base.
    NewBase { origin: Origin, base: Arc<dyn Base> },
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeldName {
    dir: NodeId,
    name: Vec<u8>,
}

#[derive(PartialEq)]
enum LeadsTo {
    Node { id: NodeId, kind: Kind },
    Unreadable,
}

impl Overlay {
    /// Keeps the tree as it is now, for [`Self::discard`] to return to.
    pub(super) fn note_commit(&self, commit: &str) -> FsResult<()> {
        let mut view = self.view.lock();
        let mut edits = view.edits_for_exact_times();
        edits.push(TreeEdit::Committed(commit.into()));
        view.apply(edits, SpaceEffect::MayTake)
    }

    pub(super) fn discard(&self, to: &DiscardTo) -> FsResult<()> {
        let mut view = self.view.lock();
        let names_before = view.names_in_held_dirs();
        let nameless_before = view.nameless_nodes();
        match to {
            DiscardTo::LastCommit => view.apply(vec![TreeEdit::Revert], SpaceEffect::Frees)?,
            DiscardTo::NewBase { origin, base } => {
                view.apply(vec![TreeEdit::Rebase(origin.clone())], SpaceEffect::Frees)?;
                view.base = base.clone();
            }
        }
        view.hot.clear();

        // To the kernel a deleted inode is dead for good, so what comes back must be a new one.
        let nameless_after = view.nameless_nodes();
        for id in nameless_before.difference(&nameless_after) {
            if let Some(mut held) = view.held.get_mut(*id) {
                held.generation = held.generation.wrapping_add(1);
            }
        }

        // Dropping an unchanged name would cut off the programs that are inside that directory.
        let names_after = view.names_in_held_dirs();
        let all_names = names_before.keys().chain(names_after.keys());
        let differing: BTreeSet<_> = all_names.filter(|name| names_before.get(name) != names_after.get(name)).collect();
        for HeldName { dir, name } in differing {
            self.invalidations.push(Stale::Entry(*dir, name.clone()));
        }
        for id in view.held_ids() {
            self.invalidations.push(Stale::Node(id));
        }
        Ok(())
    }
}

impl MergedView {
    fn nameless_nodes(&self) -> HashSet<NodeId> {
        self.state.tree.nodes.iter().filter(|(_, node)| node.nlink == 0).map(|(id, _)| *id).collect()
    }

    fn names_in_held_dirs(&self) -> BTreeMap<HeldName, LeadsTo> {
        let mut names = BTreeMap::new();
        for id in self.held_ids() {
            let Ok(dir) = self.dir(id) else { continue };
            for name in self.names(id, &dir).unwrap_or_default() {
                let leads_to = match self.child(&dir, Slot { parent: id, name: &name }) {
                    Ok(Some(child)) => LeadsTo::Node { id: child.id, kind: child.node.kind },
                    Ok(None) | Err(_) => LeadsTo::Unreadable,
                };
                names.insert(HeldName { dir: id, name }, leads_to);
            }
        }
        names
    }
}
