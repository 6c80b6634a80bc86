//! Carrying on with the nodes of a daemon that has died, perhaps in the middle of a change.

use super::{Nodes, Passthrough};
use crate::Result;
use crate::opcode::RelPath;
use crate::os::mirror::Mirror;
use crate::shell::{Attempt, NodeId, Shell, Slot, Subject};

impl Passthrough {
    /// Brings the names of nodes into line with the disk, wherever `interrupted` changes may have moved them.
    pub fn recover(&self, mirror: &Mirror, interrupted: &[Attempt]) -> Result<()> {
        *self.nodes.lock() = Nodes::recover(mirror)?;
        self.settle_pins();
        for slot in interrupted.iter().flat_map(|attempt| attempt.subject.slots()) {
            // Looking a node up gives it this name.
            if let Ok(Some(attrs)) = self.lookup(slot) {
                self.forget(attrs.node, 1);
            }
        }
        Ok(())
    }

    /// A node is pinned just before its name goes. It stays pinned if it has no name left.
    fn settle_pins(&self) {
        let named = self.nodes.lock().names_of_pinned();
        for (node, names) in named {
            let mut has_a_name = false;
            for (parent, name) in &names {
                let slot = Slot { parent: *parent, name };
                if self.node_on_disk(slot) == Some(node) {
                    has_a_name = true;
                } else {
                    self.nodes.lock().remove_name(node, slot, None);
                }
            }
            if has_a_name {
                self.nodes.lock().unpin(node);
            }
        }
    }

    fn node_on_disk(&self, slot: Slot<'_>) -> Option<NodeId> {
        let dir = self.locate(slot).ok()?.dir;
        Some(self.root.stat_at(&dir, slot.name).ok()?.node)
    }

    /// The paths that a change was about.
    pub fn paths_of(&self, subject: &Subject) -> Vec<RelPath> {
        if let Subject::Node(node) = subject {
            return self.path(*node).into_iter().collect();
        }
        subject.slots().into_iter().filter_map(|slot| Some(self.path(slot.parent).ok()?.join(slot.name))).collect()
    }
}
