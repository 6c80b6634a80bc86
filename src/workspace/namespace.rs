//! Operations on names. Each is one critical section and one frame in the journal.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};

use super::pending::Pending;
use super::tree::{Body, Change, Entry, Node, join};
use crate::shell::{Attrs, Caller, FsError, FsResult, Kind, NAME_MAX, NodeId, RenameMode, Slot};
use crate::time::Time;

const SET_GROUP_ID: u32 = 0o2000;

/// What a node is made of, apart from what it gets from its directory.
#[derive(Clone)]
pub struct New {
    pub kind: Kind,
    pub mode: u32,
    pub rdev: u32,
    pub body: Body,
}

/// The changes of one operation, gathered before any takes effect.
struct Edit<'a> {
    pending: &'a mut Pending,
    now: Time,
    nodes: BTreeMap<NodeId, Node>,
    entries: Vec<Change>,
}

impl<'a> Edit<'a> {
    fn new(pending: &'a mut Pending) -> Self {
        Self { pending, now: Time::now(), nodes: BTreeMap::new(), entries: Vec::new() }
    }

    fn touch(&mut self, id: NodeId, current: &Node) -> FsResult<&mut Node> {
        Ok(match self.nodes.entry(id) {
            Occupied(node) => node.into_mut(),
            Vacant(place) => place.insert(Node { ctime: self.now, ..self.pending.lift(id, current.clone())? }),
        })
    }

    fn touch_dir(&mut self, id: NodeId, child: &Node, links: i32) -> FsResult<&mut Node> {
        let (now, dir) = (self.now, self.pending.dir(id)?);
        let dir = self.touch(id, &dir)?;
        dir.mtime = now;
        if child.kind == Kind::Dir && dir.origin.is_none() {
            dir.nlink = dir.nlink.saturating_add_signed(links);
        }
        Ok(dir)
    }

    fn attach(&mut self, slot: Slot<'_>, id: NodeId, node: &Node) -> FsResult<&mut Node> {
        if slot.name.len() > NAME_MAX {
            return Err(FsError::NameTooLong);
        }
        if self.touch_dir(slot.parent, node, 1)?.nlink == 0 {
            return Err(FsError::NotFound);
        }
        self.entries.push(Change::Entry(slot.parent, slot.name.into(), Some(Entry::Node(id))));
        let node = self.touch(id, node)?;
        node.parent = slot.parent;
        Ok(node)
    }

    fn detach(&mut self, slot: Slot<'_>, node: &Node) -> FsResult<()> {
        let beneath = self.touch_dir(slot.parent, node, -1)?.origin.as_ref().map(|origin| join(origin, slot.name));
        let hidden = beneath.map(|path| self.pending.base.find(&path)).transpose()?.flatten();
        self.entries.push(Change::Entry(slot.parent, slot.name.into(), hidden.map(|_| Entry::Tombstone)));
        Ok(())
    }

    fn remove(&mut self, slot: Slot<'_>, id: NodeId, node: &Node, as_dir: bool) -> FsResult<()> {
        match (as_dir, node.kind == Kind::Dir) {
            (true, false) => return Err(FsError::NotDir),
            (false, true) => return Err(FsError::IsDir),
            (true, true) if !self.pending.names(id, node)?.is_empty() => return Err(FsError::NotEmpty),
            _ => {}
        }
        self.detach(slot, node)?;
        self.touch(id, node)?.nlink = if as_dir { 0 } else { node.nlink.saturating_sub(1) };
        Ok(())
    }

    fn commit(self, frees_space: bool) -> FsResult<()> {
        let nameless: Vec<_> = self.nodes.iter().filter(|(_, node)| node.nlink == 0).map(|(id, _)| *id).collect();
        let nodes = self.nodes.into_iter().map(|(id, node)| Change::Node(id, node));
        self.pending.commit(nodes.chain(self.entries).collect(), frees_space)?;
        // Those that the kernel holds may be open, and stay until it forgets them.
        nameless.into_iter().for_each(|id| self.pending.forget(id, 0));
        Ok(())
    }
}

impl Pending {
    pub fn at(&self, slot: Slot<'_>) -> FsResult<Option<(NodeId, Node)>> {
        self.child(&self.dir(slot.parent)?, slot)
    }

    /// Makes a node in `parent`, with no name if `name` is `None`.
    pub fn make(&mut self, caller: Caller, parent: NodeId, name: Option<&[u8]>, new: New) -> FsResult<Attrs> {
        let (dir, now) = (self.dir(parent)?, Time::now());
        let (inherits, is_dir) = (dir.mode & SET_GROUP_ID != 0, new.kind == Kind::Dir);
        let node = Node {
            kind: new.kind,
            mode: if inherits && is_dir { new.mode | SET_GROUP_ID } else { new.mode },
            uid: caller.uid,
            gid: if inherits { dir.gid } else { caller.gid },
            rdev: new.rdev,
            nlink: u32::from(name.is_some()) + u32::from(is_dir),
            size: if let Body::Link(target) = &new.body { target.len() as u64 } else { 0 },
            atime: now,
            mtime: now,
            ctime: now,
            writing: false,
            parent,
            origin: None,
            body: new.body,
            xattrs: BTreeMap::new(),
        };
        let id = NodeId(self.state.new_id());
        match name.map(|name| Slot { parent, name }) {
            Some(slot) if self.child(&dir, slot)?.is_some() => return Err(FsError::Exists),
            Some(slot) => {
                let mut edit = Edit { now, ..Edit::new(self) };
                edit.attach(slot, id, &node)?;
                edit.commit(false)?;
            }
            None => self.put(id, node.clone(), false)?,
        }
        Ok(self.hand_out(id, &node))
    }

    pub fn link(&mut self, id: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        let node = self.node(id)?;
        if node.kind == Kind::Dir {
            return Err(FsError::NotPermitted);
        }
        if self.at(slot)?.is_some() {
            return Err(FsError::Exists);
        }
        let mut edit = Edit::new(self);
        edit.attach(slot, id, &node)?.nlink += 1;
        edit.commit(false)?;
        Ok(self.hand_out(id, &self.node(id)?))
    }

    pub fn remove(&mut self, slot: Slot<'_>, as_dir: bool) -> FsResult<()> {
        let (id, node) = self.at(slot)?.ok_or(FsError::NotFound)?;
        let mut edit = Edit::new(self);
        edit.remove(slot, id, &node, as_dir)?;
        edit.commit(true)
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

    pub fn rename(&mut self, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        let (id, node) = self.at(from)?.ok_or(FsError::NotFound)?;
        let target = self.at(to)?;
        match (mode, &target) {
            (RenameMode::Whiteout { .. }, _) => return Err(FsError::Invalid),
            (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists),
            (RenameMode::Exchange, None) => return Err(FsError::NotFound),
            (_, Some((other, _))) if *other == id => return Ok(()),
            (RenameMode::Exchange, Some((other, _))) => self.check_outside(*other, from.parent)?,
            _ => {}
        }
        self.check_outside(id, to.parent)?;
        let mut edit = Edit::new(self);
        edit.detach(from, &node)?;
        match &target {
            Some((other, other_node)) if mode == RenameMode::Exchange => {
                edit.detach(to, other_node)?;
                edit.attach(from, *other, other_node)?;
            }
            Some((other, other_node)) => edit.remove(to, *other, other_node, node.kind == Kind::Dir)?,
            None => {}
        }
        edit.attach(to, id, &node)?;
        edit.commit(false)?;
        // Programs that save by renaming count on having the old content or the new.
        self.content.owed.urgent.extend(target.and(node.body.data()));
        Ok(())
    }
}
