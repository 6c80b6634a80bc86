//! The inside of commits: which inode each tree entry gets, and what the kernel knows of them.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::blobs::Blobs;
use super::objects::Entry;
use super::{EntryKind, ObjectId, Objects, Repository, id_bytes};
use crate::shell::{Attrs, DirEntry, DirSink, FsError, FsResult, Kind, NodeId, Shell, Slot, digest, list_dots};
use crate::time::Time;

/// The top four bits of an inode number.
#[derive(Clone, Copy)]
pub enum Tag {
    Blob = 0,
    Tree = 1,
    Commit = 2,
    Symlink = 3,
    Executable = 4,
    Synthetic = 15,
}

impl Tag {
    pub const fn node(self, bits: u64) -> NodeId {
        NodeId(bits & ((1 << 60) - 1) | (self as u64) << 60)
    }
}

/// The directory that holds the commits.
pub const COMMITS: NodeId = Tag::Synthetic.node(1);
/// The longest target that a symlink can have.
const LINK_MAX: u64 = 4095;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub attr_ttl: Duration,
    pub entry_ttl: Duration,
    pub tree_cache: usize,
    pub blob_cache: u64,
    /// Give each file an inode of its own, rather than one for each content.
    pub exact_times: bool,
}

impl Settings {
    /// How many parsed trees to keep, unless the user says otherwise.
    pub const TREE_CACHE: usize = 4096;
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Node {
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
pub struct Table {
    nodes: HashMap<NodeId, Node>,
    /// For each contested inode, the ids that lost. Its winner is never forgotten.
    collisions: BTreeMap<NodeId, Vec<String>>,
}

/// A [`Shell`] with no root: [`Snapshots::commit`] leads into it.
pub struct Snapshots {
    pub objects: Objects,
    pub(super) blobs: Blobs,
    settings: Settings,
    pub(super) table: Mutex<Table>,
}

fn low_bits(id: ObjectId) -> u64 {
    id.as_slice().last_chunk().map_or(0, |last| u64::from_be_bytes(*last))
}

/// Stands in a listing for a name that cannot be served. The kernel may not cache it, so it looks
/// the name up when it is used and gets the error then, while the other names stay usable.
pub fn unservable(slot: Slot<'_>, kind: Kind) -> Attrs {
    let node = Tag::Synthetic.node(digest(&[b"unservable", &slot.parent.0.to_le_bytes(), slot.name]));
    Attrs::plain(node, kind, 0, 0, Time::default(), Duration::ZERO)
}

fn kind_and_mode(kind: EntryKind) -> (Kind, u32) {
    match kind {
        EntryKind::File => (Kind::File, 0o444),
        EntryKind::Executable => (Kind::File, 0o555),
        EntryKind::Symlink => (Kind::Symlink, 0o777),
        EntryKind::Tree | EntryKind::Submodule => (Kind::Dir, 0o555),
    }
}

impl Snapshots {
    pub fn new(repository: &Repository, settings: Settings) -> Self {
        let objects = Objects::new(repository, settings.tree_cache);
        Self { objects, blobs: Blobs::new(settings.blob_cache), settings, table: Mutex::default() }
    }

    /// The top directory of a commit. It counts as a reference.
    pub fn commit(&self, id: ObjectId) -> FsResult<Attrs> {
        let (tree, time) = self.objects.commit(id)?;
        // A commit has no size, so that field tells apart two whose ids share their low bits and tree.
        let size = digest(&[id.as_slice()]);
        self.claim(
            Tag::Commit.node(low_bits(id)),
            Node { kind: EntryKind::Tree, id: tree, parent: COMMITS, time, size, references: 0 },
        )
    }

    /// Frees the disk space held for large blobs that nobody reads, and for deleted packs.
    pub fn trim(&self) {
        self.blobs.trim();
        self.objects.close_packs();
    }

    pub(super) fn known(&self) -> usize {
        self.table.lock().nodes.len()
    }

    /// Each contested inode, with a description.
    pub(super) fn collisions(&self) -> BTreeMap<NodeId, String> {
        let table = self.table.lock();
        let describe = |(node, losers): (&NodeId, &Vec<String>)| {
            let refused: String = losers.iter().map(|id| format!("refused {id}\n")).collect();
            Some((*node, format!("serving {}\n{refused}", table.nodes.get(node)?.id)))
        };
        table.collisions.iter().filter_map(describe).collect()
    }

    fn claim(&self, number: NodeId, new: Node) -> FsResult<Attrs> {
        let mut table = self.table.lock();
        let node = table.nodes.entry(number).or_insert(new);
        let shared = !self.settings.exact_times && kind_and_mode(new.kind).0 != Kind::Dir;
        if node.id == new.id && (shared || (node.parent, node.size) == (new.parent, new.size)) {
            node.references += 1;
            return Ok(self.describe(number, node));
        }
        let (winner, loser) = (node.id, new.id.to_string());
        let losers = table.collisions.entry(number).or_default();
        if !losers.contains(&loser) {
            tracing::error!("objects {winner} and {loser} both map to inode {}; the second is refused", number.0);
            losers.push(loser);
        }
        Err(FsError::Collision)
    }

    fn describe(&self, number: NodeId, node: &Node) -> Attrs {
        let (kind, mode) = kind_and_mode(node.kind);
        let size = if kind == Kind::Dir { 0 } else { node.size };
        let attrs = Attrs::plain(number, kind, mode, size, node.time, self.settings.attr_ttl);
        Attrs { entry_ttl: self.settings.entry_ttl, ..attrs }
    }

    fn node(&self, number: NodeId) -> FsResult<Node> {
        self.table.lock().nodes.get(&number).copied().ok_or(FsError::Stale)
    }

    fn child(&self, parent: NodeId, time: Time, entry: &Entry) -> FsResult<Attrs> {
        let by_position = || digest(&[&parent.0.to_le_bytes(), &entry.name, entry.id.as_slice()]);
        let tag = match entry.kind {
            EntryKind::File => Tag::Blob,
            EntryKind::Executable => Tag::Executable,
            EntryKind::Symlink => Tag::Symlink,
            EntryKind::Tree | EntryKind::Submodule => Tag::Tree,
        };
        // The kernel allows a directory only one parent, so directories are never shared.
        let is_dir = matches!(tag, Tag::Tree);
        let number = tag.node(if is_dir || self.settings.exact_times { by_position() } else { low_bits(entry.id) });
        if number <= NodeId::ROOT {
            return Err(FsError::Collision);
        }
        let size = match self.node(number) {
            _ if is_dir => 0,
            Ok(known) if known.id == entry.id => known.size,
            _ => self.objects.blob_size(entry.id)?,
        };
        self.claim(number, Node { kind: entry.kind, id: entry.id, parent, time, size, references: 0 })
    }
}

impl Shell for Snapshots {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        let dir = self.node(slot.parent)?;
        match dir.kind {
            EntryKind::Tree => self
                .objects
                .tree(dir.id)?
                .find(slot.name)
                .map(|entry| self.child(slot.parent, dir.time, entry))
                .transpose(),
            EntryKind::Submodule => Ok(None),
            _ => Err(FsError::NotDir),
        }
    }

    fn attrs(&self, node: NodeId) -> FsResult<Attrs> {
        Ok(self.describe(node, &self.node(node)?))
    }

    fn enumerate(&self, number: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let dir = self.node(number)?;
        let tree = match dir.kind {
            EntryKind::Tree => self.objects.tree(dir.id)?,
            EntryKind::Submodule => Default::default(),
            _ => return Err(FsError::NotDir),
        };
        let Some(first) = list_dots(self.describe(number, &dir), dir.parent, offset, sink) else { return Ok(()) };
        for (index, entry) in tree.entries.iter().enumerate().skip(first) {
            let slot = Slot { parent: number, name: &entry.name };
            let attrs =
                self.child(number, dir.time, entry).unwrap_or_else(|_| unservable(slot, kind_and_mode(entry.kind).0));
            if !sink(DirEntry { name: &entry.name, attrs, next: index as u64 + 3 }) {
                self.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn read(&self, node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        let node = self.node(node)?;
        if kind_and_mode(node.kind).0 == Kind::Dir {
            return Err(FsError::IsDir);
        }
        self.blobs.read(&self.objects, node.id, node.size, offset, size)
    }

    fn read_link(&self, number: NodeId) -> FsResult<Vec<u8>> {
        match self.node(number)? {
            Node { kind: EntryKind::Symlink, size: ..=LINK_MAX, .. } => self.read(number, 0, LINK_MAX as u32),
            Node { kind: EntryKind::Symlink, .. } => Err(FsError::NameTooLong),
            _ => Err(FsError::Invalid),
        }
    }

    fn invalidate(&self, _: NodeId) {}

    fn absent_ttl(&self, _: NodeId) -> Duration {
        self.settings.entry_ttl
    }

    fn forget(&self, number: NodeId, references: u64) {
        let mut table = self.table.lock();
        let Some(node) = table.nodes.get_mut(&number) else { return };
        node.references = node.references.saturating_sub(references);
        if node.references == 0 && !table.collisions.contains_key(&number) {
            table.nodes.remove(&number);
        }
    }
}
