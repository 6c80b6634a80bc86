//! The tree as history has it right now, in memory, so that a request never waits for the index.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::beneath::Xattrs;
use crate::opcode::{Operation, Process, RelPath, Seq, Stamp, number_id};
use crate::shell::{Kind, Name, Names};
use crate::store::index::Index;

number_id! {
    /// A node in a [`Ledger`]. Never reused. Applying the same opcodes gives the same ids.
    pub(crate) struct LedgerNode;
}

const ROOT: LedgerNode = LedgerNode(0);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LedgerEntry {
    pub kind: Kind,
    pub mode: u32,
    /// The disk's word on the node when it last agreed with history.
    pub stamp: Stamp,
    names: Names<LedgerNode>,
    children: BTreeMap<Name, LedgerNode>,
    /// What it holds is left out because of a tag. The recorder decides that.
    pub is_cache: bool,
    /// Of a symlink.
    pub target: Box<[u8]>,
    pub xattrs: Xattrs,
    /// Who made it or last changed its content, if this mount saw that.
    pub writer: Option<Arc<Process>>,
}

impl LedgerEntry {
    fn new(kind: Kind, mode: u32) -> Box<Self> {
        Box::new(Self {
            kind,
            mode,
            stamp: Stamp::default(),
            names: Names::default(),
            children: BTreeMap::new(),
            is_cache: false,
            target: Box::default(),
            xattrs: Xattrs::default(),
            writer: None,
        })
    }

    /// How many recorded names it has.
    pub(crate) fn links(&self) -> usize {
        self.names.len()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ledger {
    nodes: FxHashMap<LedgerNode, Box<LedgerEntry>>,
    /// Finds the other names of a file with hard links.
    by_inode: FxHashMap<u64, LedgerNode>,
    /// The highest id so far.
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
    pub(crate) fn load(index: &Index, seq: Seq, trusted: Seq) -> Result<Self> {
        let mut ledger = Self::default();
        // The names of a file with hard links share one node.
        let mut id_of_node = FxHashMap::default();
        index.walk(&RelPath::ROOT, seq, |path, entry| {
            let state = entry.state;
            let id = if path.is_root() {
                ROOT
            } else {
                *id_of_node.entry(entry.node).or_insert_with(|| ledger.add(state.kind, state.mode))
            };
            ledger.link(path, id);
            let mut stamp = state.stamp.unwrap_or_default();
            if state.seq > trusted {
                stamp.ctime = Default::default();
            }
            ledger.set_stamp(id, stamp);
            let was_recorded = state.seq > Seq::ZERO;
            if was_recorded && let Some(known) = ledger.nodes.get_mut(&id) {
                known.mode = state.mode;
                known.target = state.target.into();
                known.xattrs = state.xattrs;
            }
        })?;
        Ok(ledger)
    }

    /// On a disk that keeps whole seconds, a file that was changed again within the last second of the last recording
    /// would look the same. The files of that second get a stamp that matches nothing.
    pub(crate) fn doubt_last_second(&mut self) {
        let is_file = |known: &LedgerEntry| known.kind == Kind::File;
        let last = self.nodes.values().filter(|known| is_file(known)).map(|known| known.stamp.ctime).max();
        let Some(last) = last.filter(|last| last.nanos == 0) else { return };
        for known in self.nodes.values_mut().filter(|known| is_file(known) && known.stamp.ctime == last) {
            known.stamp.ctime = Default::default();
        }
    }

    pub(crate) fn id(&self, path: &RelPath) -> Option<LedgerNode> {
        path.names().try_fold(ROOT, |dir, name| self.nodes.get(&dir)?.children.get(name).copied())
    }

    pub(crate) fn get(&self, path: &RelPath) -> Option<&LedgerEntry> {
        self.nodes.get(&self.id(path)?).map(Box::as_ref)
    }

    pub(crate) fn get_mut(&mut self, path: &RelPath) -> Option<&mut LedgerEntry> {
        self.nodes.get_mut(&self.id(path)?).map(Box::as_mut)
    }

    /// Whether `path` is recorded, and as a directory.
    pub(crate) fn has_dir(&self, path: &RelPath) -> bool {
        self.get(path).is_some_and(|known| known.kind == Kind::Dir)
    }

    pub(crate) fn children(&self, dir: &RelPath) -> Vec<RelPath> {
        let Some(known) = self.get(dir) else { return Vec::new() };
        known.children.keys().map(|name| dir.join(name)).collect()
    }

    /// `top` and all below it, each directory before what it holds.
    pub(crate) fn subtree(&self, top: &RelPath) -> Vec<RelPath> {
        if self.id(top).is_none() {
            return Vec::new();
        }
        let mut found = Vec::new();
        let mut stack = vec![top.clone()];
        while let Some(path) = stack.pop() {
            stack.extend(self.children(&path).into_iter().rev());
            found.push(path);
        }
        found
    }

    /// One of the paths of a node.
    pub(crate) fn path(&self, mut id: LedgerNode) -> Option<RelPath> {
        let mut names = Vec::new();
        while id != ROOT {
            let (parent, name) = self.nodes.get(&id)?.names.first()?;
            names.push(name.as_slice());
            id = *parent;
        }
        Some(RelPath::from_names(names.into_iter().rev()))
    }

    /// A path of the node that was last seen with this inode number.
    pub(crate) fn path_of_inode(&self, inode: u64) -> Option<RelPath> {
        self.path(*self.by_inode.get(&inode)?)
    }

    /// Every node that is made from now on has a higher id.
    pub(crate) fn last_id(&self) -> LedgerNode {
        self.last
    }

    /// The directories that count as caches, or hold something with one of these names.
    pub(crate) fn caches_and_holders_of(&self, names: &[&[u8]]) -> Vec<RelPath> {
        let is_wanted =
            |known: &LedgerEntry| known.is_cache || names.iter().any(|&name| known.children.contains_key(name));
        self.nodes.iter().filter(|(_, known)| is_wanted(known)).filter_map(|(&id, _)| self.path(id)).collect()
    }

    /// Whether what `op` acts on exists.
    pub(crate) fn fits(&self, op: &Operation) -> bool {
        match op {
            Operation::FileCreate { path, .. }
            | Operation::DirCreate { path, .. }
            | Operation::SymlinkCreate { path, .. } => self.has_dir(&path.parent()),
            Operation::HardLinkCreate { existing_path: old_path, new_path }
            | Operation::FileRename { old_path, new_path }
            | Operation::DirRename { old_path, new_path } => {
                self.id(old_path).is_some() && self.has_dir(&new_path.parent())
            }
            Operation::Batch(steps) => steps.first().is_none_or(|first| self.fits(first)),
            _ => self.id(op.path()).is_some(),
        }
    }

    pub(crate) fn apply(&mut self, op: &Operation) {
        match op {
            Operation::FileCreate { path, mode, .. } => {
                self.create(path, Kind::File, *mode);
            }
            Operation::DirCreate { path, mode } => {
                self.create(path, Kind::Dir, *mode);
            }
            Operation::SymlinkCreate { path, target } => {
                let id = self.create(path, Kind::Symlink, 0o777);
                if let Some(known) = self.nodes.get_mut(&id) {
                    known.target = target.as_slice().into();
                }
            }
            Operation::HardLinkCreate { existing_path, new_path } => {
                if let Some(id) = self.id(existing_path) {
                    self.link(new_path, id);
                }
            }
            Operation::FileDelete { path } | Operation::SymlinkDelete { path } | Operation::DirDelete { path } => {
                self.unlink(path);
            }
            Operation::FileRename { old_path, new_path } | Operation::DirRename { old_path, new_path } => {
                if let Some(id) = self.id(old_path) {
                    self.link(new_path, id);
                }
                self.unlink(old_path);
            }
            Operation::SetPermissions { path, mode } => {
                if let Some(known) = self.get_mut(path) {
                    known.mode = *mode;
                }
            }
            Operation::SetXattr { path, name, value } => {
                if let Some(known) = self.get_mut(path) {
                    known.xattrs.insert(name.clone(), value.clone());
                }
            }
            Operation::RemoveXattr { path, name } => {
                if let Some(known) = self.get_mut(path) {
                    known.xattrs.remove(name);
                }
            }
            Operation::Batch(steps) => {
                for step in steps {
                    self.apply(step);
                }
            }
            Operation::FileWrite { .. }
            | Operation::FileTruncate { .. }
            | Operation::FileZero { .. }
            | Operation::FileThinned { .. }
            | Operation::FileResume { .. }
            | Operation::SetTimestamps { .. }
            | Operation::SetOwnership { .. } => {}
        }
    }

    pub(crate) fn stamp(&mut self, path: &RelPath, stamp: Stamp) {
        if let Some(id) = self.id(path) {
            self.set_stamp(id, stamp);
        }
    }

    fn set_stamp(&mut self, id: LedgerNode, stamp: Stamp) {
        let Some(known) = self.nodes.get_mut(&id) else { return };
        let old_inode = known.stamp.inode;
        known.stamp = stamp;
        if old_inode != stamp.inode {
            self.forget_inode(old_inode, id);
            self.by_inode.insert(stamp.inode, id);
        }
    }

    fn forget_inode(&mut self, inode: u64, id: LedgerNode) {
        if self.by_inode.get(&inode) == Some(&id) {
            self.by_inode.remove(&inode);
        }
    }

    /// Makes a node that has no name yet.
    fn add(&mut self, kind: Kind, mode: u32) -> LedgerNode {
        self.last.0 += 1;
        self.nodes.insert(self.last, LedgerEntry::new(kind, mode));
        self.last
    }

    fn create(&mut self, path: &RelPath, kind: Kind, mode: u32) -> LedgerNode {
        let id = self.add(kind, mode);
        self.link(path, id);
        id
    }

    /// Gives a node the name `path`, in place of whatever had it.
    fn link(&mut self, path: &RelPath, id: LedgerNode) {
        self.unlink(path);
        if path.is_root() {
            return;
        }
        let Some(parent) = self.id(&path.parent()) else { return };
        let name = path.name();
        if let Some(known) = self.nodes.get_mut(&id) {
            known.names.push((parent, Name::from_slice(name)));
        }
        if let Some(dir) = self.nodes.get_mut(&parent) {
            dir.children.insert(Name::from_slice(name), id);
        }
    }

    /// Takes a name away. A node goes with its last name.
    fn unlink(&mut self, path: &RelPath) {
        let Some(parent) = self.id(&path.parent()) else { return };
        let Some(dir) = self.nodes.get_mut(&parent) else { return };
        let Some(id) = dir.children.remove(path.name()) else { return };
        let Some(known) = self.nodes.get_mut(&id) else { return };
        known.names.retain(|(dir, name)| *dir != parent || name[..] != *path.name());
        if known.names.is_empty() {
            let inode = known.stamp.inode;
            self.nodes.remove(&id);
            self.forget_inode(inode, id);
        }
    }
}
