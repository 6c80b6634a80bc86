//! The inside of commits: which inode each tree entry gets, and what the kernel knows of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::blobs::Blobs;
use super::inodes::{COMMITS, InodeClass, unservable};
use super::tree::GitTreeEntry;
use super::{EntryKind, ObjectId, Objects, Repository, id_bytes};
use crate::os::mirror::{Mirror, MirrorTable};
use crate::shell::{
    AFTER_FIRST_CHILD, Attrs, DirEntry, DirSink, FsError, FsResult, Kind, NodeId, NodeMap, Shell, Slot, digest,
    list_dots,
};
use crate::time::Time;

/// The longest target that a symlink can have.
const LINK_MAX: u64 = 4095;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub attr_ttl: Duration,
    pub entry_ttl: Duration,
    pub tree_cache: usize,
    pub blob_cache: u64,
    /// Give each file an inode of its own, rather than one for each content.
    pub exact_times: bool,
}

impl Settings {
    /// How many parsed trees to keep, unless the user says otherwise.
    pub(crate) const TREE_CACHE: usize = 4096;
}

/// A file or directory in a commit that the kernel has been told of.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SnapshotNode {
    kind: EntryKind,
    #[serde(with = "id_bytes")]
    id: ObjectId,
    parent: NodeId,
    time: Time,
    size: u64,
    references: u64,
}

/// What must survive an upgrade.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Table {
    nodes: NodeMap<SnapshotNode>,
    /// For each contested inode, the ids that lost. Its winner is never forgotten.
    collisions: BTreeMap<NodeId, Vec<String>>,
}

impl Table {
    pub(super) fn mirror_into(&mut self, mirror: &Mirror) {
        self.nodes.mirror_into(mirror, MirrorTable::Nodes);
    }

    /// A collision is found again when its loser is next looked up.
    pub(super) fn recover(mirror: &Mirror) -> crate::Result<Self> {
        Ok(Self { nodes: NodeMap::recover(mirror, MirrorTable::Nodes)?, collisions: BTreeMap::new() })
    }

    /// Each loser is logged once.
    fn note_collision(&mut self, number: NodeId, winner: ObjectId, loser: ObjectId) {
        let loser = loser.to_string();
        let losers = self.collisions.entry(number).or_default();
        if !losers.contains(&loser) {
            tracing::error!("objects {winner} and {loser} both map to inode {}; the second is refused", number.0);
            losers.push(loser);
        }
    }
}

/// A [`Shell`] with no root: [`Snapshots::commit`] leads into it.
pub(crate) struct Snapshots {
    pub objects: Objects,
    pub(super) blobs: Blobs,
    settings: Settings,
    pub(super) table: Mutex<Table>,
}

fn served_kind(kind: EntryKind) -> Kind {
    match kind {
        EntryKind::File | EntryKind::Executable => Kind::File,
        EntryKind::Symlink => Kind::Symlink,
        EntryKind::Tree | EntryKind::Submodule => Kind::Dir,
    }
}

fn served_mode(kind: EntryKind) -> u32 {
    match kind {
        EntryKind::File => 0o444,
        EntryKind::Symlink => 0o777,
        EntryKind::Executable | EntryKind::Tree | EntryKind::Submodule => 0o555,
    }
}

fn inode_class(kind: EntryKind) -> InodeClass {
    match kind {
        EntryKind::File => InodeClass::Blob,
        EntryKind::Executable => InodeClass::Executable,
        EntryKind::Symlink => InodeClass::Symlink,
        EntryKind::Tree | EntryKind::Submodule => InodeClass::Tree,
    }
}

impl Snapshots {
    pub(crate) fn new(repository: &Repository, settings: Settings) -> Self {
        let objects = Objects::new(repository, settings.tree_cache);
        Self { objects, blobs: Blobs::new(settings.blob_cache), settings, table: Mutex::default() }
    }

    /// The top directory of a commit. It counts as a reference.
    pub(crate) fn commit(&self, id: ObjectId) -> FsResult<Attrs> {
        let (tree, time) = self.objects.commit(id)?;
        // A commit has no size, so that field tells apart two whose ids share their low bits and tree.
        let size = digest(&[id.as_slice()]);
        let node = SnapshotNode { kind: EntryKind::Tree, id: tree, parent: COMMITS, time, size, references: 0 };
        self.claim(InodeClass::Commit.node_of_object(id), node)
    }

    /// Frees the disk space held for large blobs that nobody reads, and for deleted packs.
    pub(crate) fn trim(&self) {
        self.blobs.trim();
        self.objects.close_packs();
    }

    pub(super) fn known(&self) -> usize {
        self.table.lock().nodes.len()
    }

    /// Each contested inode, with a description.
    pub(super) fn collisions(&self) -> BTreeMap<NodeId, String> {
        let table = self.table.lock();
        let mut descriptions = BTreeMap::new();
        for (&number, losers) in &table.collisions {
            let Some(winner) = table.nodes.get(&number) else { continue };
            let refused: String = losers.iter().map(|id| format!("refused {id}\n")).collect();
            descriptions.insert(number, format!("serving {}\n{refused}", winner.id));
        }
        descriptions
    }

    /// Whether equal content has one inode, wherever it appears.
    fn is_shared(&self, kind: EntryKind) -> bool {
        // The kernel allows a directory only one parent, so directories are never shared.
        !kind.is_dir() && !self.settings.exact_times
    }

    /// Counts a reference to `new` under this number, unless something else has the number.
    fn claim(&self, number: NodeId, new: SnapshotNode) -> FsResult<Attrs> {
        let mut table = self.table.lock();
        let mut holder = table.nodes.get_or_insert_with(number, || new);
        let is_in_same_place = holder.parent == new.parent && holder.size == new.size;
        if holder.id == new.id && (self.is_shared(new.kind) || is_in_same_place) {
            holder.references += 1;
            return Ok(self.describe(number, &holder));
        }
        let winner = holder.id;
        drop(holder);
        table.note_collision(number, winner, new.id);
        Err(FsError::Collision)
    }

    fn describe(&self, number: NodeId, node: &SnapshotNode) -> Attrs {
        let kind = served_kind(node.kind);
        let mode = served_mode(node.kind);
        let size = if kind == Kind::Dir { 0 } else { node.size };
        let attrs = Attrs::plain(number, kind, mode, size, node.time, self.settings.attr_ttl);
        Attrs { entry_ttl: self.settings.entry_ttl, ..attrs }
    }

    fn node(&self, number: NodeId) -> FsResult<SnapshotNode> {
        self.table.lock().nodes.get(&number).copied().ok_or(FsError::Stale)
    }

    fn number_of(&self, parent: NodeId, entry: &GitTreeEntry) -> NodeId {
        let class = inode_class(entry.kind);
        if self.is_shared(entry.kind) {
            class.node_of_object(entry.id)
        } else {
            class.node(digest(&[&parent.0.to_le_bytes(), &entry.name, entry.id.as_slice()]))
        }
    }

    fn size_of(&self, number: NodeId, entry: &GitTreeEntry) -> FsResult<u64> {
        if entry.kind.is_dir() {
            return Ok(0);
        }
        match self.node(number) {
            Ok(known) if known.id == entry.id => Ok(known.size),
            _ => self.objects.blob_size(entry.id),
        }
    }

    /// It counts as a reference.
    fn child(&self, parent: NodeId, time: Time, entry: &GitTreeEntry) -> FsResult<Attrs> {
        let number = self.number_of(parent, entry);
        if number <= NodeId::ROOT {
            return Err(FsError::Collision);
        }
        let size = self.size_of(number, entry)?;
        self.claim(number, SnapshotNode { kind: entry.kind, id: entry.id, parent, time, size, references: 0 })
    }
}

impl Shell for Snapshots {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        let dir = self.node(slot.parent)?;
        let tree = match dir.kind {
            EntryKind::Tree => self.objects.tree(dir.id)?,
            EntryKind::Submodule => return Ok(None),
            _ => return Err(FsError::NotDir),
        };
        let Some(entry) = tree.find(slot.name) else { return Ok(None) };
        Ok(Some(self.child(slot.parent, dir.time, entry)?))
    }

    fn attrs(&self, number: NodeId) -> FsResult<Attrs> {
        let node = self.node(number)?;
        Ok(self.describe(number, &node))
    }

    fn enumerate(&self, number: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let dir = self.node(number)?;
        let tree = match dir.kind {
            EntryKind::Tree => self.objects.tree(dir.id)?,
            EntryKind::Submodule => Arc::default(),
            _ => return Err(FsError::NotDir),
        };
        let Some(first) = list_dots(self.describe(number, &dir), dir.parent, offset, sink) else { return Ok(()) };
        for (index, entry) in tree.entries.iter().enumerate().skip(first) {
            let name = &entry.name;
            let attrs = match self.child(number, dir.time, entry) {
                Ok(attrs) => attrs,
                Err(_) => unservable(Slot { parent: number, name }, served_kind(entry.kind)),
            };
            let taken = sink(DirEntry { name, attrs, next: AFTER_FIRST_CHILD + index as u64 });
            if !taken {
                self.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn read(&self, number: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        let node = self.node(number)?;
        if node.kind.is_dir() {
            return Err(FsError::IsDir);
        }
        self.blobs.read(&self.objects, node.id, node.size, offset, size)
    }

    fn read_link(&self, number: NodeId) -> FsResult<Vec<u8>> {
        let node = self.node(number)?;
        if node.kind != EntryKind::Symlink {
            return Err(FsError::Invalid);
        }
        if node.size > LINK_MAX {
            return Err(FsError::NameTooLong);
        }
        self.read(number, 0, LINK_MAX as u32)
    }

    fn invalidate(&self, _: NodeId) {}

    fn absent_ttl(&self, _: NodeId) -> Duration {
        self.settings.entry_ttl
    }

    fn forget(&self, number: NodeId, references: u64) {
        let mut table = self.table.lock();
        let Some(mut node) = table.nodes.get_mut(number) else { return };
        node.references = node.references.saturating_sub(references);
        let is_forgotten = node.references == 0;
        drop(node);
        if is_forgotten && !table.collisions.contains_key(&number) {
            table.nodes.remove(number);
        }
    }
}
