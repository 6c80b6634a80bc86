//! Operations on names. Each is one critical section and one frame in the journal.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};

use super::base_path::join;
use super::journal::SpaceEffect;
use super::tree::{Body, OverlayEntry, OverlayNode, TreeEdit};
use super::view::{FoundNode, MergedView};
use crate::shell::{Attrs, Caller, FsError, FsResult, Kind, NAME_MAX, NodeId, RenameMode, Slot};
use crate::time::Time;

const SET_GROUP_ID: u32 = 0o2000;

/// What a node is made of, apart from what it gets from its directory.
#[derive(Clone)]
pub(crate) struct NodeRecipe {
    pub kind: Kind,
    pub mode: u32,
    pub rdev: u32,
    pub body: Body,
}

/// Which call's rules a name is removed by.
#[derive(Clone, Copy)]
pub(crate) enum RemoveAs {
    /// It must not be a directory.
    Unlink,
    /// It must be an empty directory.
    Rmdir,
}

impl MergedView {
    /// Makes a node in `parent`, with no name if `name` is `None`.
    pub(crate) fn make(
        &mut self,
        caller: Caller,
        parent: NodeId,
        name: Option<&[u8]>,
        recipe: NodeRecipe,
    ) -> FsResult<Attrs> {
        let dir = self.dir(parent)?;
        let now = Time::now();
        let inherits_group = dir.mode & SET_GROUP_ID != 0;
        let is_dir = recipe.kind == Kind::Dir;
        let size = match &recipe.body {
            Body::Link(target) => target.len() as u64,
            _ => 0,
        };
        let node = OverlayNode {
            kind: recipe.kind,
            mode: if inherits_group && is_dir { recipe.mode | SET_GROUP_ID } else { recipe.mode },
            uid: caller.uid,
            gid: if inherits_group { dir.gid } else { caller.gid },
            rdev: recipe.rdev,
            // One for its name, and one for a directory's `.`.
            nlink: u32::from(name.is_some()) + u32::from(is_dir),
            size,
            atime: now,
            mtime: now,
            ctime: now,
            writing: false,
            parent,
            origin: None,
            body: recipe.body,
            xattrs: BTreeMap::new(),
        };
        let id = self.state.new_node_id();
        if let Some(name) = name {
            let slot = Slot { parent, name };
            if self.child(&dir, slot)?.is_some() {
                return Err(FsError::Exists);
            }
            let mut batch = NameBatch::new(self, now);
            batch.attach(slot, id, &node)?;
            batch.apply(SpaceEffect::MayTake)?;
        } else {
            self.put(id, node.clone(), SpaceEffect::MayTake)?;
        }
        Ok(self.hand_out(id, &node))
    }

    pub(crate) fn link(&mut self, id: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        let node = self.node(id)?;
        if node.kind == Kind::Dir {
            return Err(FsError::NotPermitted);
        }
        if self.at(slot)?.is_some() {
            return Err(FsError::Exists);
        }
        let mut batch = NameBatch::new(self, Time::now());
        batch.attach(slot, id, &node)?.nlink += 1;
        batch.apply(SpaceEffect::MayTake)?;
        let linked = self.node(id)?;
        Ok(self.hand_out(id, &linked))
    }

    pub(crate) fn remove(&mut self, slot: Slot<'_>, rules: RemoveAs) -> FsResult<()> {
        let removed = self.at(slot)?.ok_or(FsError::NotFound)?;
        let mut batch = NameBatch::new(self, Time::now());
        batch.remove(slot, &removed, rules)?;
        batch.apply(SpaceEffect::Frees)
    }

    pub(crate) fn rename(&mut self, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        let moved = self.at(from)?.ok_or(FsError::NotFound)?;
        let target = self.at(to)?;
        match (mode, &target) {
            (RenameMode::Whiteout { .. }, _) => return Err(FsError::Invalid),
            (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists),
            (RenameMode::Exchange, None) => return Err(FsError::NotFound),
            (_, Some(target)) if target.id == moved.id => return Ok(()),
            (RenameMode::Exchange, Some(target)) => self.check_outside(target.id, from.parent)?,
            _ => {}
        }
        self.check_outside(moved.id, to.parent)?;

        let mut batch = NameBatch::new(self, Time::now());
        batch.detach(from, &moved.node)?;
        if let Some(target) = &target {
            if mode == RenameMode::Exchange {
                batch.detach(to, &target.node)?;
                batch.attach(from, target.id, &target.node)?;
            } else {
                let rules = if moved.node.kind == Kind::Dir { RemoveAs::Rmdir } else { RemoveAs::Unlink };
                batch.remove(to, target, rules)?;
            }
        }
        batch.attach(to, moved.id, &moved.node)?;
        batch.apply(SpaceEffect::MayTake)?;

        // Programs that save by renaming count on having the old content or the new.
        if target.is_some()
            && let Some(data) = moved.node.body.data()
        {
            self.content.owed.urgent.insert(data);
        }
        Ok(())
    }

    /// Refuses to move a directory into itself.
    fn check_outside(&self, moved: NodeId, mut dir: NodeId) -> FsResult<()> {
        while dir != NodeId::ROOT {
            if dir == moved {
                return Err(FsError::Invalid);
            }
            dir = self.node(dir)?.parent;
        }
        Ok(())
    }
}

/// The edits of one operation, gathered before any takes effect.
struct NameBatch<'a> {
    view: &'a mut MergedView,
    now: Time,
    nodes: BTreeMap<NodeId, OverlayNode>,
    entries: Vec<TreeEdit>,
}

impl<'a> NameBatch<'a> {
    fn new(view: &'a mut MergedView, now: Time) -> Self {
        Self { view, now, nodes: BTreeMap::new(), entries: Vec::new() }
    }

    /// The batch's copy of a node, which starts as `current` with a new ctime.
    fn touch(&mut self, id: NodeId, current: &OverlayNode) -> FsResult<&mut OverlayNode> {
        match self.nodes.entry(id) {
            Occupied(touched) => Ok(touched.into_mut()),
            Vacant(place) => {
                let lifted = self.view.lift(id, current.clone())?;
                Ok(place.insert(OverlayNode { ctime: self.now, ..lifted }))
            }
        }
    }

    /// Touches a directory that gains `child` (`links` is 1) or loses it (-1).
    fn touch_dir(&mut self, id: NodeId, child: &OverlayNode, links: i32) -> FsResult<&mut OverlayNode> {
        let now = self.now;
        let current = self.view.dir(id)?;
        let dir = self.touch(id, &current)?;
        dir.mtime = now;
        // A directory of the base does not count its links.
        if child.kind == Kind::Dir && dir.origin.is_none() {
            dir.nlink = dir.nlink.saturating_add_signed(links);
        }
        Ok(dir)
    }

    /// Makes `slot` lead to the node, and leaves its link count to the caller.
    fn attach(&mut self, slot: Slot<'_>, id: NodeId, node: &OverlayNode) -> FsResult<&mut OverlayNode> {
        if slot.name.len() > NAME_MAX {
            return Err(FsError::NameTooLong);
        }
        let dir = self.touch_dir(slot.parent, node, 1)?;
        if dir.nlink == 0 {
            return Err(FsError::NotFound);
        }
        self.set_entry(slot, Some(OverlayEntry::Node(id)));
        let attached = self.touch(id, node)?;
        attached.parent = slot.parent;
        Ok(attached)
    }

    /// Makes `slot` lead nowhere, and leaves the node's link count to the caller.
    fn detach(&mut self, slot: Slot<'_>, node: &OverlayNode) -> FsResult<()> {
        let dir = self.touch_dir(slot.parent, node, -1)?;
        let path_in_base = dir.origin.as_ref().map(|origin| join(origin, slot.name));
        if let Some(path) = path_in_base
            && (self.view.trail.has(&path) || self.view.base.find(&path)?.is_some())
        {
            self.set_entry(slot, Some(OverlayEntry::Tombstone));
        } else {
            self.set_entry(slot, None);
        }
        Ok(())
    }

    fn set_entry(&mut self, slot: Slot<'_>, entry: Option<OverlayEntry>) {
        self.entries.push(TreeEdit::Entry { dir: slot.parent, name: slot.name.into(), entry });
    }

    fn remove(&mut self, slot: Slot<'_>, removed: &FoundNode, rules: RemoveAs) -> FsResult<()> {
        let is_dir = removed.node.kind == Kind::Dir;
        let links_left = match rules {
            RemoveAs::Unlink => {
                if is_dir {
                    return Err(FsError::IsDir);
                }
                removed.node.nlink.saturating_sub(1)
            }
            RemoveAs::Rmdir => {
                if !is_dir {
                    return Err(FsError::NotDir);
                }
                if !self.view.names(removed.id, &removed.node)?.is_empty() {
                    return Err(FsError::NotEmpty);
                }
                0
            }
        };
        self.detach(slot, &removed.node)?;
        self.touch(removed.id, &removed.node)?.nlink = links_left;
        Ok(())
    }

    fn apply(self, space: SpaceEffect) -> FsResult<()> {
        let nameless: Vec<_> = self.nodes.iter().filter(|(_, node)| node.nlink == 0).map(|(id, _)| *id).collect();
        let node_edits = self.nodes.into_iter().map(|(id, node)| TreeEdit::Node(id, node));
        self.view.apply(node_edits.chain(self.entries).collect(), space)?;
        // Those that the kernel holds may be open, and stay until it forgets them.
        for id in nameless {
            self.view.forget(id, 0);
        }
        Ok(())
    }
}
