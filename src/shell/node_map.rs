//! A shell's table of the nodes that the kernel holds, which the next daemon can have if this one dies.

use std::ops::{Deref, DerefMut};

use rustc_hash::FxHashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::NodeId;
use crate::Result;
use crate::os::mirror::{Mirror, MirrorTable};

/// It reads and serialises as a plain map. Once mirrored, each change is copied to the mirror.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct NodeMap<V> {
    nodes: FxHashMap<NodeId, V>,
    #[serde(skip)]
    copy: Option<(Mirror, MirrorTable)>,
}

impl<V> Default for NodeMap<V> {
    fn default() -> Self {
        Self { nodes: FxHashMap::default(), copy: None }
    }
}

/// Only the original is mirrored.
impl<V: Clone> Clone for NodeMap<V> {
    fn clone(&self) -> Self {
        Self { nodes: self.nodes.clone(), copy: None }
    }
}

impl<V> FromIterator<(NodeId, V)> for NodeMap<V> {
    fn from_iter<I: IntoIterator<Item = (NodeId, V)>>(nodes: I) -> Self {
        Self { nodes: nodes.into_iter().collect(), copy: None }
    }
}

impl<V> Deref for NodeMap<V> {
    type Target = FxHashMap<NodeId, V>;

    fn deref(&self) -> &Self::Target {
        &self.nodes
    }
}

impl<V: Serialize + DeserializeOwned> NodeMap<V> {
    /// The map that a dead daemon kept in `table`. It stays mirrored there.
    pub(crate) fn recover(mirror: &Mirror, table: MirrorTable) -> Result<Self> {
        let nodes = mirror.table(table)?.into_iter().map(|(key, value)| (NodeId(key), value)).collect();
        Ok(Self { nodes, copy: Some((mirror.clone(), table)) })
    }

    pub(crate) fn mirror_into(&mut self, mirror: &Mirror, table: MirrorTable) {
        for (node, value) in &self.nodes {
            mirror.put(table, node.0, value);
        }
        self.copy = Some((mirror.clone(), table));
    }

    pub(crate) fn mirror(&self) -> Option<&Mirror> {
        self.copy.as_ref().map(|(mirror, _)| mirror)
    }

    pub(crate) fn get_mut(&mut self, node: NodeId) -> Option<Changing<'_, V>> {
        let value = self.nodes.get_mut(&node)?;
        Some(Changing { node, value, copy: self.copy.as_ref() })
    }

    /// For changing only what the next daemon can do without, or works out for itself.
    pub(crate) fn get_unmirrored(&mut self, node: NodeId) -> Option<&mut V> {
        self.nodes.get_mut(&node)
    }

    pub(crate) fn get_or_insert_with(&mut self, node: NodeId, new: impl FnOnce() -> V) -> Changing<'_, V> {
        Changing { node, value: self.nodes.entry(node).or_insert_with(new), copy: self.copy.as_ref() }
    }

    pub(crate) fn remove(&mut self, node: NodeId) -> Option<V> {
        let removed = self.nodes.remove(&node)?;
        if let Some((mirror, table)) = &self.copy {
            mirror.remove(*table, node.0);
        }
        Some(removed)
    }
}

/// A value of a [`NodeMap`] that is being changed. It reaches the mirror when this is dropped.
pub(crate) struct Changing<'a, V: Serialize> {
    node: NodeId,
    value: &'a mut V,
    copy: Option<&'a (Mirror, MirrorTable)>,
}

impl<V: Serialize> Deref for Changing<'_, V> {
    type Target = V;

    fn deref(&self) -> &V {
        self.value
    }
}

impl<V: Serialize> DerefMut for Changing<'_, V> {
    fn deref_mut(&mut self) -> &mut V {
        self.value
    }
}

impl<V: Serialize> Drop for Changing<'_, V> {
    fn drop(&mut self) {
        if let Some((mirror, table)) = self.copy {
            mirror.put(*table, self.node.0, &*self.value);
        }
    }
}
