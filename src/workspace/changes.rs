//! Finds the paths at which a workspace may differ from its base.

use std::collections::{BTreeSet, HashSet};

use super::base_path::{join, parent_of};
use super::tree::{Body, OverlayNode};
use super::view::{FoundNode, MergedView};
use crate::shell::{Attrs, FsResult, Kind, NodeId, Slot};

/// A path that is still to be compared, with what the workspace has there.
struct PathToCompare {
    path: Vec<u8>,
    new: Option<FoundNode>,
}

impl MergedView {
    /// The sorted paths of files and symlinks, here or in the base, that may differ between the two.
    pub(crate) fn changed_paths(&self) -> FsResult<BTreeSet<Vec<u8>>> {
        let touched = self.touched_base_paths();
        let mut changed = BTreeSet::new();
        let root = FoundNode { id: NodeId::ROOT, node: self.node(NodeId::ROOT)? };
        let mut queue = vec![PathToCompare { path: Vec::new(), new: Some(root) }];
        while let Some(PathToCompare { path, new }) = queue.pop() {
            let new_node = new.as_ref().map(|new| &new.node);
            if new_node.is_some_and(|node| is_in_place(node, &path)) && !touched.contains(&path[..]) {
                continue;
            }
            let old = self.base.find(&path)?;
            if file_may_differ(&path, old, new_node) {
                changed.insert(path.clone());
            }
            self.queue_children(&path, old, new, &mut queue)?;
        }
        Ok(changed)
    }

    /// The base's paths of the nodes that were changed, and of every directory above them.
    fn touched_base_paths(&self) -> HashSet<&[u8]> {
        let mut touched = HashSet::new();
        for mut path in self.state.tree.nodes.values().filter_map(|node| node.origin.as_deref()) {
            while touched.insert(path) {
                path = parent_of(path);
            }
        }
        touched
    }

    /// Queues every name that is in the directory `path` on either side.
    fn queue_children(
        &self,
        path: &[u8],
        old: Option<Attrs>,
        new: Option<FoundNode>,
        queue: &mut Vec<PathToCompare>,
    ) -> FsResult<()> {
        let new_dir = new.filter(|new| new.node.kind == Kind::Dir);
        let mut names = match &new_dir {
            Some(dir) => self.names(dir.id, &dir.node)?,
            None => BTreeSet::new(),
        };
        if old.is_some_and(|old| old.kind == Kind::Dir) {
            names.extend(self.base.names(path)?);
        }
        for name in names.iter().filter(|name| *name != b".git") {
            let child = match &new_dir {
                Some(dir) => self.child(&dir.node, Slot { parent: dir.id, name })?,
                None => None,
            };
            queue.push(PathToCompare { path: join(path, name), new: child });
        }
        Ok(())
    }
}

/// Whether the node at `path` is the one that the base has there.
fn is_in_place(node: &OverlayNode, path: &[u8]) -> bool {
    node.origin.as_deref() == Some(path)
}

/// Whether either side has a file or a symlink at `path`, and the other is not known to have the same.
fn file_may_differ(path: &[u8], old: Option<Attrs>, new: Option<&OverlayNode>) -> bool {
    if let Some(old) = old
        && let Some(new) = new
        && is_in_place(new, path)
        && new.body == Body::Base
        && new.mode == old.mode
    {
        return false;
    }
    let has_content = |kind| matches!(kind, Kind::File | Kind::Symlink);
    old.is_some_and(|old| has_content(old.kind)) || new.is_some_and(|new| has_content(new.kind))
}
