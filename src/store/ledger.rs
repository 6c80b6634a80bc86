//! The tree as history has it right now, in memory, so that a request never waits for the index.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::beneath::Xattrs;
use crate::opcode::rules::CACHE_TAG;
use crate::opcode::{Operation, Process, RelPath, Seq, Stamp, number_id};
use crate::shell::{Kind, Name, Names};
use crate::store::index::Index;

number_id! {
    /// A node in a [`Ledger`]. Never reused. Applying the same opcodes gives the same ids.
    LedgerNode
}

const ROOT: LedgerNode = LedgerNode(0);

#[derive(Clone, Serialize, Deserialize)]
pub struct LedgerEntry {
    pub kind: Kind,
    pub mode: u32,
    /// The disk's word on the node when it last agreed with history.
    pub stamp: Stamp,
    names: Names<LedgerNode>,
    children: BTreeMap<Name, LedgerNode>,
    /// It holds a cache tag, or did until lately: `rm -rf` may take the tag first, and that must
    /// not start the recording of all the rest.
    pub is_cache: bool,
    pub target: Box<[u8]>,
    pub xattrs: Xattrs,
    /// Stores to a mapping arrive without a process, and are put down to this one.
    pub writer: Option<Arc<Process>>,
}

impl LedgerEntry {
    fn new(kind: Kind, mode: u32) -> Box<Self> {
        let (names, children, target, xattrs) = Default::default();
        Box::new(Self {
            kind,
            mode,
            stamp: Stamp::default(),
            names,
            children,
            is_cache: false,
            target,
            xattrs,
            writer: None,
        })
    }

    pub fn links(&self) -> usize {
        self.names.len()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Ledger {
    nodes: FxHashMap<LedgerNode, Box<LedgerEntry>>,
    /// Finds the other names of a file with hard links.
    by_inode: FxHashMap<u64, LedgerNode>,
    last: LedgerNode,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            nodes: FxHashMap::from_iter([(ROOT, LedgerEntry::new(Kind::Dir, u32::MAX))]),
            by_inode: FxHashMap::default(),
            last: ROOT,
        }
    }
}

impl Ledger {
    /// The tree at `seq`. Files changed after `trusted` get a stamp that matches nothing.
    pub fn load(index: &Index, seq: Seq, trusted: Seq) -> Result<Self> {
        let mut ledger = Self::default();
        let mut linked = FxHashMap::default();
        index.walk(&RelPath::ROOT, seq, |path, entry| {
            let state = entry.state;
            let id = if path.is_root() {
                ROOT
            } else {
                *linked.entry(entry.node).or_insert_with(|| ledger.add(state.kind, state.mode))
            };
            ledger.link(path, id);
            let mut stamp = state.stamp.unwrap_or_default();
            if state.seq > trusted {
                stamp.ctime = Default::default();
            }
            ledger.set_stamp(id, stamp);
            if let Some(known) = ledger.nodes.get_mut(&id).filter(|_| state.seq > Seq::ZERO) {
                (known.mode, known.target, known.xattrs) = (state.mode, state.target.into(), state.xattrs);
            }
        })?;
        Ok(ledger)
    }

    pub fn id(&self, path: &RelPath) -> Option<LedgerNode> {
        path.names().try_fold(ROOT, |dir, name| self.nodes.get(&dir)?.children.get(name).copied())
    }

    pub fn get(&self, path: &RelPath) -> Option<&LedgerEntry> {
        self.nodes.get(&self.id(path)?).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, path: &RelPath) -> Option<&mut LedgerEntry> {
        self.nodes.get_mut(&self.id(path)?).map(Box::as_mut)
    }

    pub fn children(&self, dir: &RelPath) -> Vec<RelPath> {
        self.get(dir).into_iter().flat_map(|dir| dir.children.keys()).map(|name| dir.join(name)).collect()
    }

    /// `top` and all below it, each directory before what it holds.
    pub fn subtree(&self, top: &RelPath) -> Vec<RelPath> {
        let mut found = Vec::new();
        let mut stack = Vec::from_iter(self.id(top).map(|_| top.clone()));
        while let Some(path) = stack.pop() {
            stack.extend(self.children(&path).into_iter().rev());
            found.push(path);
        }
        found
    }

    /// One of the paths of a node.
    pub fn path(&self, mut id: LedgerNode) -> Option<RelPath> {
        let mut names = Vec::new();
        while id != ROOT {
            let (parent, name) = self.nodes.get(&id)?.names.first()?;
            names.push(name.as_slice());
            id = *parent;
        }
        Some(RelPath::from_names(names.into_iter().rev()))
    }

    /// A path of the node that was last seen with this inode number.
    pub fn path_of_inode(&self, inode: u64) -> Option<RelPath> {
        self.path(*self.by_inode.get(&inode)?)
    }

    /// Whether what `op` acts on exists.
    pub fn fits(&self, op: &Operation) -> bool {
        let has_dir = |path: &RelPath| self.get(&path.parent()).is_some_and(|dir| dir.kind == Kind::Dir);
        match op {
            Operation::FileCreate { path, .. }
            | Operation::DirCreate { path, .. }
            | Operation::SymlinkCreate { path, .. } => has_dir(path),
            Operation::HardLinkCreate { existing_path: old_path, new_path }
            | Operation::FileRename { old_path, new_path }
            | Operation::DirRename { old_path, new_path } => self.id(old_path).is_some() && has_dir(new_path),
            Operation::Batch(steps) => steps.first().is_none_or(|first| self.fits(first)),
            _ => self.id(op.path()).is_some(),
        }
    }

    pub fn apply(&mut self, op: &Operation) {
        match op {
            Operation::FileCreate { path, mode, .. } => drop(self.create(path, Kind::File, *mode)),
            Operation::DirCreate { path, mode } => drop(self.create(path, Kind::Dir, *mode)),
            Operation::SymlinkCreate { path, target } => {
                self.create(path, Kind::Symlink, 0o777)
                    .into_iter()
                    .for_each(|known| known.target = target.as_slice().into());
            }
            Operation::HardLinkCreate { existing_path, new_path } => {
                self.id(existing_path).into_iter().for_each(|id| self.link(new_path, id))
            }
            Operation::FileDelete { path } | Operation::SymlinkDelete { path } | Operation::DirDelete { path } => {
                self.unlink(path)
            }
            Operation::FileRename { old_path, new_path } | Operation::DirRename { old_path, new_path } => {
                self.id(old_path).into_iter().for_each(|id| self.link(new_path, id));
                self.unlink(old_path);
            }
            Operation::SetPermissions { path, mode } => {
                self.get_mut(path).into_iter().for_each(|known| known.mode = *mode)
            }
            Operation::SetXattr { path, name, value } => {
                drop(self.get_mut(path).map(|known| known.xattrs.insert(name.clone(), value.clone())))
            }
            Operation::RemoveXattr { path, name } => drop(self.get_mut(path).map(|known| known.xattrs.remove(name))),
            Operation::Batch(steps) => steps.iter().for_each(|step| self.apply(step)),
            Operation::FileWrite { .. }
            | Operation::FileTruncate { .. }
            | Operation::FileZero { .. }
            | Operation::SetTimestamps { .. }
            | Operation::SetOwnership { .. } => {}
        }
    }

    pub fn stamp(&mut self, path: &RelPath, stamp: Stamp) {
        if let Some(id) = self.id(path) {
            self.set_stamp(id, stamp);
        }
    }

    fn set_stamp(&mut self, id: LedgerNode, stamp: Stamp) {
        let Some(known) = self.nodes.get_mut(&id) else { return };
        let before = std::mem::replace(&mut known.stamp, stamp).inode;
        if before != stamp.inode {
            self.forget_inode(before, id);
            self.by_inode.insert(stamp.inode, id);
        }
    }

    fn forget_inode(&mut self, inode: u64, id: LedgerNode) {
        if self.by_inode.get(&inode) == Some(&id) {
            self.by_inode.remove(&inode);
        }
    }

    fn add(&mut self, kind: Kind, mode: u32) -> LedgerNode {
        self.last.0 += 1;
        self.nodes.insert(self.last, LedgerEntry::new(kind, mode));
        self.last
    }

    fn create(&mut self, path: &RelPath, kind: Kind, mode: u32) -> Option<&mut Box<LedgerEntry>> {
        let id = self.add(kind, mode);
        self.link(path, id);
        self.nodes.get_mut(&id)
    }

    fn link(&mut self, path: &RelPath, id: LedgerNode) {
        self.unlink(path);
        let (Some(parent), name @ [_, ..]) = (self.id(&path.parent()), path.name()) else { return };
        if let Some(known) = self.nodes.get_mut(&id) {
            known.names.push((parent, Name::from_slice(name)));
        }
        if let Some(dir) = self.nodes.get_mut(&parent) {
            dir.children.insert(Name::from_slice(name), id);
            dir.is_cache |= name == CACHE_TAG;
        }
    }

    fn unlink(&mut self, path: &RelPath) {
        let Some(parent) = self.id(&path.parent()) else { return };
        let Some(id) = self.nodes.get_mut(&parent).and_then(|dir| dir.children.remove(path.name())) else {
            return;
        };
        let Some(known) = self.nodes.get_mut(&id) else { return };
        known.names.retain(|(dir, name)| *dir != parent || name[..] != *path.name());
        if known.names.is_empty() {
            let inode = known.stamp.inode;
            self.nodes.remove(&id);
            self.forget_inode(inode, id);
        }
    }
}
