//! The nodes of the past that the kernel knows, and what each stands for.
//!
//! These types travel in a hot upgrade's state, so the order of their fields and variants is a format.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::os::mirror::{Mirror, MirrorTable};
use crate::shell::{NodeId, NodeMap};
use crate::time::Time;

/// The id of `.everfs`. All that is below it has this bit set too.
pub(crate) const TOP: NodeId = NodeId(1 << 63);
/// An age such as `10m` keeps its meaning until it has gone unused for this long.
const PIN: Duration = Duration::from_secs(60);
/// More references than the kernel can ever give back.
const FOR_EVER: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum PastPlace {
    Top,
    At,
    Marks,
    /// `name` keeps apart two names of one moment, since a directory can have only one parent.
    Tree {
        name: Arc<MomentName>,
        seq: Seq,
        path: RelPath,
    },
}

impl PastPlace {
    pub(super) fn root_of(name: MomentName, seq: Seq) -> Self {
        Self::Tree { name: Arc::new(name), seq, path: RelPath::ROOT }
    }
}

/// A name in `at` or in `marks`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct MomentName {
    pub in_marks: bool,
    pub rev: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PastNode {
    pub place: PastPlace,
    pub parent: NodeId,
    references: u64,
}

/// What a name in `at` means.
#[derive(Clone, Serialize, Deserialize)]
struct PinnedRev {
    seq: Seq,
    last_used: Time,
}

/// What a hot upgrade carries over.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PastNodes {
    nodes: NodeMap<PastNode>,
    ids: HashMap<PastPlace, NodeId>,
    last: NodeId,
    pins: HashMap<String, PinnedRev>,
}

impl PastNodes {
    pub(super) fn with_root(id: NodeId, place: PastPlace) -> Self {
        let root = PastNode { place: place.clone(), parent: NodeId::ROOT, references: FOR_EVER };
        Self {
            nodes: NodeMap::from_iter([(id, root)]),
            ids: HashMap::from([(place, id)]),
            last: id,
            pins: HashMap::new(),
        }
    }

    pub(super) fn mirror_into(&mut self, mirror: &Mirror) {
        self.nodes.mirror_into(mirror, MirrorTable::OtherNodes);
    }

    /// What a dead daemon had. An age is worked out anew when it is next looked up.
    pub(crate) fn recover(mirror: &Mirror) -> Result<Self> {
        let nodes: NodeMap<PastNode> = NodeMap::recover(mirror, MirrorTable::OtherNodes)?;
        let ids = nodes.iter().map(|(id, node)| (node.place.clone(), *id)).collect();
        let last = nodes.keys().copied().max().unwrap_or(TOP);
        Ok(Self { nodes, ids, last, pins: HashMap::new() })
    }

    pub(super) fn all_ids(&self) -> Vec<NodeId> {
        self.nodes.keys().copied().collect()
    }

    /// Finds a node, which counts as a use of the name that leads to it.
    pub(super) fn visit(&mut self, id: NodeId) -> Option<PastNode> {
        let node = self.nodes.get(&id)?;
        if let PastPlace::Tree { name, seq, .. } = &node.place
            && let Some(pin) = self.pins.get_mut(&name.rev)
            && pin.seq == *seq
        {
            pin.last_used = Time::now();
        }
        Some(node.clone())
    }

    /// Counts one reference to the node of `place`, which is made if there is none.
    pub(super) fn refer_to(&mut self, place: PastPlace, parent: NodeId) -> NodeId {
        let id = *self.ids.entry(place.clone()).or_insert_with(|| {
            self.last.0 += 1;
            self.last
        });
        self.nodes.get_or_insert_with(id, || PastNode { place, parent, references: 0 }).references += 1;
        id
    }

    pub(super) fn forget(&mut self, id: NodeId, references: u64) {
        if id == TOP || id == NodeId::ROOT {
            return;
        }
        let Some(mut node) = self.nodes.get_mut(id) else { return };
        node.references = node.references.saturating_sub(references);
        if node.references == 0 {
            self.ids.remove(&node.place);
            drop(node);
            self.nodes.remove(id);
        }
    }

    /// What `rev` means, if it has been used lately.
    pub(super) fn pinned(&mut self, rev: &str, now: Time) -> Option<Seq> {
        self.pins.retain(|_, pin| now.secs - pin.last_used.secs <= PIN.as_secs() as i64);
        self.pins.get(rev).map(|pin| pin.seq)
    }

    /// Makes `rev` mean `seq`, unless it has a meaning already. Returns what it means.
    pub(super) fn pin(&mut self, rev: &str, seq: Seq, now: Time) -> Seq {
        let pin = self.pins.entry(rev.into()).or_insert(PinnedRev { seq, last_used: now });
        pin.last_used = now;
        pin.seq
    }
}
