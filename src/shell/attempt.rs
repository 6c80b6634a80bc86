//! A change that a daemon had begun when it died. It may or may not have taken effect.

use serde::{Deserialize, Serialize};

use super::{Name, NodeId, Slot};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attempt {
    /// The thread that asked for it.
    pub pid: u32,
    pub subject: Subject,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Subject {
    /// Its content or its attributes were to change.
    Node(NodeId),
    /// It was to be made or removed.
    Name(OwnedSlot),
    Rename {
        from: OwnedSlot,
        to: OwnedSlot,
        /// What was at `from`, for a rename that leaves something else there.
        moved: Option<NodeId>,
    },
}

impl Subject {
    pub(crate) fn slots(&self) -> Vec<Slot<'_>> {
        match self {
            Self::Node(_) => Vec::new(),
            Self::Name(slot) => vec![slot.as_slot()],
            Self::Rename { from, to, .. } => vec![from.as_slot(), to.as_slot()],
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct OwnedSlot {
    parent: NodeId,
    name: Name,
}

impl OwnedSlot {
    pub(crate) fn of(slot: Slot<'_>) -> Self {
        Self { parent: slot.parent, name: Name::from_slice(slot.name) }
    }

    pub(crate) fn as_slot(&self) -> Slot<'_> {
        Slot { parent: self.parent, name: &self.name }
    }
}
