//! Finds the paths at which a workspace may differ from its base.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::base_path::join;
use super::tree::{Body, OverlayNode};
use super::view::{FoundNode, MergedView};
use crate::opcode::RelPath;
use crate::shell::{Attrs, FsResult, Kind, NodeId, Slot};

/// What the base and the workspace have at one path.
pub(super) struct Sides {
    pub old: Option<Kind>,
    pub new: Option<FoundNode>,
}

/// A path at which the workspace may differ from its base, as a command is told of it.
#[derive(Serialize, Deserialize)]
pub(crate) struct ChangedPath {
    pub path: RelPath,
    /// The path that its file has in the base, if it has been renamed.
    pub moved_from: Option<RelPath>,
}

/// A path that is still to be compared, with what the workspace has there.
struct PathToCompare {
    path: Vec<u8>,
    new: Option<FoundNode>,
}

impl MergedView {
    /// Every path that may differ: directories too, and what lies in a `.git`.
    pub(super) fn differing(&self) -> FsResult<BTreeMap<Vec<u8>, Sides>> {
        let mut differing = BTreeMap::new();
        let root = FoundNode { id: NodeId::ROOT, node: self.node(NodeId::ROOT)? };
        let mut queue = vec![PathToCompare { path: Vec::new(), new: Some(root) }];
        while let Some(PathToCompare { path, new }) = queue.pop() {
            let new_node = new.as_ref().map(|new| &new.node);
            if !path.is_empty() && new_node.is_some_and(|node| is_in_place(node, &path)) && !self.trail.has(&path) {
                continue;
            }
            let old = self.base.find(&path)?;
            self.queue_children(&path, old, new.as_ref(), &mut queue)?;
            if may_differ(&path, old, new_node) {
                differing.insert(path, Sides { old: old.map(|old| old.kind), new });
            }
        }
        Ok(differing)
    }

    pub(super) fn differences(&self) -> FsResult<Vec<ChangedPath>> {
        let mut differences = Vec::new();
        for (path, sides) in self.differing()? {
            let file = sides.new.map(|new| new.node).filter(|node| node.kind != Kind::Dir);
            let moved_from = file.and_then(|node| node.origin).filter(|origin| *origin != path).and_then(RelPath::new);
            differences.extend(RelPath::new(path).map(|path| ChangedPath { path, moved_from }));
        }
        Ok(differences)
    }

    /// The sorted paths of files and symlinks, here or in the base, that may differ between the two.
    pub(crate) fn changed_paths(&self) -> FsResult<BTreeSet<Vec<u8>>> {
        let has_content = |kind| matches!(kind, Some(Kind::File | Kind::Symlink));
        let mut changed = BTreeSet::new();
        for (path, Sides { old, new }) in self.differing()? {
            let is_gits = path.split(|&byte| byte == b'/').any(|name| name == b".git");
            if !is_gits && (has_content(old) || has_content(new.map(|new| new.node.kind))) {
                changed.insert(path);
            }
        }
        Ok(changed)
    }

    /// Queues every name that is in the directory `path` on either side, and may differ.
    fn queue_children(
        &self,
        path: &[u8],
        old: Option<Attrs>,
        new: Option<&FoundNode>,
        queue: &mut Vec<PathToCompare>,
    ) -> FsResult<()> {
        let new_dir = new.filter(|new| new.node.kind == Kind::Dir);
        let mut names = BTreeSet::new();
        match new_dir {
            // Only these are looked at, so that an unchanged file is never read or converted.
            Some(dir) if is_in_place(&dir.node, path) => {
                names.extend(self.trail.names_in(path).cloned());
                names.extend(self.state.tree.entries.get(&dir.id).into_iter().flatten().map(|(name, _)| name.clone()));
            }
            _ => {
                if let Some(dir) = new_dir {
                    names = self.names(dir.id, &dir.node)?;
                }
                if old.is_some_and(|old| old.kind == Kind::Dir) {
                    names.extend(self.base.names(path)?);
                }
            }
        }
        for name in &names {
            let child = match new_dir {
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

/// Whether the two sides are not known to have the same at `path`.
fn may_differ(path: &[u8], old: Option<Attrs>, new: Option<&OverlayNode>) -> bool {
    match (old, new) {
        (None, None) => false,
        (Some(old), Some(new)) if old.kind == Kind::Dir && new.kind == Kind::Dir => old.mode != new.mode,
        (Some(old), Some(new)) => !is_in_place(new, path) || new.body != Body::Base || new.mode != old.mode,
        _ => true,
    }
}
