//! How the Git mount divides its inode numbers, which are the same in every process.

use std::time::Duration;

use super::ObjectId;
use crate::shell::{Attrs, Kind, NodeId, Slot, digest};
use crate::time::Time;

/// How many bits of an inode number lie below its class.
const CLASS_SHIFT: u32 = 60;

/// The top four bits of an inode number.
#[derive(Clone, Copy)]
pub(crate) enum InodeClass {
    Blob = 0,
    Tree = 1,
    Commit = 2,
    Symlink = 3,
    Executable = 4,
    /// What everfs makes up, such as the directories and symlinks that lead to commits.
    Synthetic = 15,
}

impl InodeClass {
    /// The top four of `bits` are lost.
    pub(crate) const fn node(self, bits: u64) -> NodeId {
        let class = (self as u64) << CLASS_SHIFT;
        let rest = bits & ((1 << CLASS_SHIFT) - 1);
        NodeId(class | rest)
    }

    /// The number that an object has wherever it appears: the low bits of its id.
    pub(crate) fn node_of_object(self, id: ObjectId) -> NodeId {
        let low_bits = id.as_slice().last_chunk().map_or(0, |last| u64::from_be_bytes(*last));
        self.node(low_bits)
    }
}

/// The directory that holds the commits.
pub(crate) const COMMITS: NodeId = InodeClass::Synthetic.node(1);
/// The file `.upgrade`.
pub(crate) const UPGRADE: NodeId = InodeClass::Synthetic.node(2);

/// Whether this is a commit's directory or lies in one.
pub(crate) fn is_in_commit(node: NodeId) -> bool {
    node != NodeId::ROOT && node < InodeClass::Synthetic.node(0)
}

/// Stands in a listing for a name that cannot be served. The kernel may not cache it, so it looks
/// the name up when it is used and gets the error then, while the other names stay usable.
pub(crate) fn unservable(slot: Slot<'_>, kind: Kind) -> Attrs {
    let node = InodeClass::Synthetic.node(digest(&[b"unservable", &slot.parent.0.to_le_bytes(), slot.name]));
    Attrs::plain(node, kind, 0, 0, Time::default(), Duration::ZERO)
}
