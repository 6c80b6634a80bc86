//! The top of the Git mount: the directories and symlinks that lead to commits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::refs::Refs;
use super::snapshots::{COMMITS, Tag, unservable};
use super::upgrade_file::UpgradeFile;
use super::{ObjectId, Snapshots};
use crate::shell::{
    Allocate, Attrs, Caller, DirEntry, DirSink, FsError, FsResult, Invalidations, Kind, Listing, NodeId, SetAttrs,
    Shell, Slot, Stale, WriteMode, digest, list_dots, slice,
};
use crate::time::Time;

const UPGRADE: NodeId = Tag::Synthetic.node(2);
const TOP: [&str; 7] = ["commits", "branches", "tags", "remotes", "HEAD", "collisions", ".upgrade"];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum What {
    Root,
    Commits,
    Collisions,
    Upgrade,
    /// The refs below this full name.
    Refs(Vec<u8>),
    Link(Vec<u8>),
    Text(Vec<u8>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Name {
    parent: NodeId,
    name: Vec<u8>,
    what: What,
    references: u64,
}

struct Listed {
    entries: Arc<Listing>,
    /// `None` once a change has been noticed.
    read: Option<Instant>,
    /// The directory's mtime. The kernel drops its copy of the listing when this moves.
    changed: Time,
}

pub struct Names {
    pub snapshots: Snapshots,
    pub refs: Refs,
    pub upgrade: Option<UpgradeFile>,
    pub ref_ttl: Duration,
    pub known: Mutex<HashMap<NodeId, Name>>,
    pub invalidations: Invalidations,
    listings: Mutex<HashMap<NodeId, Listed>>,
    started: Time,
}

fn is_ours(node: NodeId) -> bool {
    node == NodeId::ROOT || node >= Tag::Synthetic.node(0)
}

/// The content of a link or a text is part of its number, so the kernel may cache it for good.
fn number(slot: Slot<'_>, what: &What) -> NodeId {
    let (class, content): (&[u8], &[u8]) = match what {
        What::Root => return NodeId::ROOT,
        What::Commits => return COMMITS,
        What::Upgrade => return UPGRADE,
        What::Collisions | What::Refs(_) => (b"dir", b""),
        What::Link(content) | What::Text(content) => (b"file", content),
    };
    Tag::Synthetic.node(digest(&[class, &slot.parent.0.to_le_bytes(), slot.name, content]))
}

impl Names {
    pub fn new(snapshots: Snapshots, refs: Refs, upgrade: Option<UpgradeFile>, ref_ttl: Duration) -> Self {
        let root = Name { parent: NodeId::ROOT, name: Vec::new(), what: What::Root, references: u64::MAX };
        let known = Mutex::new(HashMap::from([(NodeId::ROOT, root)]));
        let (invalidations, listings) = Default::default();
        Self { snapshots, refs, upgrade, ref_ttl, known, invalidations, listings, started: Time::now() }
    }

    fn name(&self, node: NodeId) -> FsResult<Name> {
        self.known.lock().get(&node).cloned().ok_or(FsError::Stale)
    }

    fn link_to(&self, id: ObjectId, depth: usize) -> FsResult<Option<What>> {
        let link = |commit| What::Link(format!("{}commits/{commit}", "../".repeat(depth)).into());
        Ok(self.snapshots.objects.peel(id)?.map(link))
    }

    /// What `name` is in `dir` right now.
    fn find(&self, dir: &What, name: &[u8]) -> FsResult<Option<What>> {
        Ok(match (dir, name) {
            (What::Root, b"commits") => Some(What::Commits),
            (What::Root, b"branches") => Some(What::Refs(b"refs/heads".into())),
            (What::Root, b"tags" | b"remotes") => Some(What::Refs([b"refs/", name].concat())),
            (What::Root, b"HEAD") => self.refs.find(name)?.map(|id| self.link_to(id, 0)).transpose()?.flatten(),
            (What::Root, b"collisions") => (!self.snapshots.collisions().is_empty()).then_some(What::Collisions),
            (What::Root, b".upgrade") => self.upgrade.as_ref().map(|_| What::Upgrade),
            (What::Root, _) => None,
            (What::Commits, _) => {
                self.snapshots.objects.commit_by_prefix(name)?.map(|id| What::Link(id.to_string().into()))
            }
            (What::Collisions, _) => {
                let found =
                    self.snapshots.collisions().into_iter().find(|(node, _)| node.0.to_string().as_bytes() == name);
                found.map(|(_, text)| What::Text(text.into()))
            }
            (What::Refs(dir), _) => {
                let full = [dir, &b"/"[..], name].concat();
                match self.refs.find(&full)? {
                    Some(id) => self.link_to(id, dir.iter().filter(|&&byte| byte == b'/').count())?,
                    None => (!self.refs.below(&full, 1)?.is_empty()).then_some(What::Refs(full)),
                }
            }
            _ => return Err(FsError::NotDir),
        })
    }

    fn list(&self, dir: &What) -> FsResult<Vec<Vec<u8>>> {
        Ok(match dir {
            What::Root => TOP
                .iter()
                .map(|name| name.as_bytes().to_vec())
                .filter(|name| self.find(dir, name) != Ok(None))
                .collect(),
            What::Commits => Vec::new(),
            What::Collisions => self.snapshots.collisions().keys().map(|node| node.0.to_string().into()).collect(),
            What::Refs(dir) => {
                let first = |name: &Vec<u8>| name.split(|&byte| byte == b'/').next().map(<[u8]>::to_vec);
                self.refs.below(dir, usize::MAX)?.iter().filter_map(first).collect()
            }
            _ => return Err(FsError::NotDir),
        })
    }

    fn listing(&self, node: NodeId, dir: &What, reuse: bool) -> FsResult<(Arc<Listing>, Time)> {
        let mut listings = self.listings.lock();
        let old = listings.get(&node);
        if let Some(old) = old.filter(|old| reuse && old.read.is_some()) {
            return Ok((old.entries.clone(), old.changed));
        }
        let entries = Arc::new(Listing::from_iter(self.list(dir)?));
        let changed = old.map_or(self.started, |old| if old.entries == entries { old.changed } else { Time::now() });
        listings.insert(node, Listed { entries: entries.clone(), read: Some(Instant::now()), changed });
        Ok((entries, changed))
    }

    fn describe(&self, node: NodeId, what: &What) -> Attrs {
        let plain = |kind, mode, size: usize, time| Attrs::plain(node, kind, mode, size as u64, time, self.ref_ttl);
        match what {
            What::Link(target) => plain(Kind::Symlink, 0o777, target.len(), self.started),
            What::Text(text) => plain(Kind::File, 0o444, text.len(), self.started),
            What::Upgrade => {
                let size = self.upgrade.as_ref().map_or(0, UpgradeFile::size);
                Attrs::plain(node, Kind::File, 0o200, size, self.started, Duration::ZERO)
            }
            _ => {
                // Only a directory that has been listed is read again, so nothing is scanned unasked.
                let fresh =
                    self.listings.lock().get(&node).map(|old| old.read.is_some_and(|at| at.elapsed() < self.ref_ttl));
                let time =
                    fresh.map(|fresh| self.listing(node, what, fresh).map_or(Time::now(), |(_, changed)| changed));
                plain(Kind::Dir, 0o555, 0, time.unwrap_or(self.started))
            }
        }
    }

    fn child(&self, slot: Slot<'_>, dir: &What) -> FsResult<Option<Attrs>> {
        let Some(what) = self.find(dir, slot.name)? else { return Ok(None) };
        let node = number(slot, &what);
        let attrs = self.describe(node, &what);
        let mut known = self.known.lock();
        let new = || Name { parent: slot.parent, name: slot.name.into(), what: what.clone(), references: 0 };
        let name = known.entry(node).or_insert_with(new);
        if name.what != what {
            return Err(FsError::Collision);
        }
        name.references += 1;
        Ok(Some(attrs))
    }

    /// Tells the kernel about every name that it may hold and that has changed.
    pub fn refresh(&self) {
        self.listings.lock().values_mut().for_each(|listing| listing.read = None);
        let known = self.known.lock().clone();
        for (node, name) in &known {
            let dir = known.get(&name.parent).filter(|_| *node != NodeId::ROOT);
            if dir.is_some_and(|dir| self.find(&dir.what, &name.name) != Ok(Some(name.what.clone()))) {
                self.invalidations.push(Stale::Entry(name.parent, name.name.clone()));
            }
            if matches!(name.what, What::Root | What::Refs(_) | What::Collisions) {
                self.invalidations.push(Stale::Node(*node));
            }
        }
    }

    fn upgrade_file(&self, node: NodeId) -> FsResult<&UpgradeFile> {
        self.upgrade.as_ref().filter(|_| node == UPGRADE).ok_or(FsError::ReadOnly)
    }
}

impl Shell for Names {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        // Another spelling of a full id is a symlink, because a directory can have only one name.
        let full_id =
            self.refs.repository.parse_id(slot.name).filter(|_| !slot.name.iter().any(u8::is_ascii_uppercase));
        let found = match full_id {
            _ if !is_ours(slot.parent) => self.snapshots.lookup(slot),
            Some(id) if slot.parent == COMMITS => {
                self.snapshots.objects.is_commit(id)?.then(|| self.snapshots.commit(id)).transpose()
            }
            _ => self.child(slot, &self.name(slot.parent)?.what),
        };
        if found == Err(FsError::Collision) {
            self.refresh();
        }
        found
    }

    fn attrs(&self, node: NodeId) -> FsResult<Attrs> {
        if is_ours(node) { Ok(self.describe(node, &self.name(node)?.what)) } else { self.snapshots.attrs(node) }
    }

    fn enumerate(&self, node: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        if !is_ours(node) {
            return self.snapshots.enumerate(node, offset, sink);
        }
        let dir = self.name(node)?;
        let (entries, changed) = self.listing(node, &dir.what, offset > 0)?;
        if list_dots(Attrs::plain(node, Kind::Dir, 0o555, 0, changed, self.ref_ttl), dir.parent, offset, sink).is_none()
        {
            return Ok(());
        }
        for &(next, ref name) in entries.rest(offset) {
            let slot = Slot { parent: node, name };
            let Some(attrs) = self.child(slot, &dir.what).unwrap_or_else(|_| Some(unservable(slot, Kind::Symlink)))
            else {
                continue;
            };
            if !sink(DirEntry { name, attrs, next }) {
                self.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn read(&self, node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        if !is_ours(node) {
            return self.snapshots.read(node, offset, size);
        }
        let What::Text(text) = self.name(node)?.what else { return Err(FsError::Invalid) };
        Ok(slice(&text, offset, size))
    }

    fn read_link(&self, node: NodeId) -> FsResult<Vec<u8>> {
        if !is_ours(node) {
            return self.snapshots.read_link(node);
        }
        let What::Link(target) = self.name(node)?.what else { return Err(FsError::Invalid) };
        Ok(target)
    }

    fn invalidate(&self, _: NodeId) {}

    fn absent_ttl(&self, dir: NodeId) -> Duration {
        if is_ours(dir) { Duration::ZERO } else { self.snapshots.absent_ttl(dir) }
    }

    fn forget(&self, node: NodeId, references: u64) {
        if !is_ours(node) {
            return self.snapshots.forget(node, references);
        }
        let mut known = self.known.lock();
        let Some(name) = known.get_mut(&node) else { return };
        name.references = name.references.saturating_sub(references);
        if name.references == 0 {
            known.remove(&node);
            drop(known);
            self.listings.lock().remove(&node);
        }
    }

    fn tracks_opens(&self) -> bool {
        self.upgrade.is_some()
    }

    fn open(&self, caller: Caller, node: NodeId, for_writing: bool) -> FsResult<()> {
        match (node, for_writing) {
            (UPGRADE, false) => Err(FsError::Denied),
            (_, false) => Ok(()),
            (_, true) => self.upgrade_file(node)?.open(caller),
        }
    }

    fn release(&self, node: NodeId) -> FsResult<()> {
        self.upgrade_file(node).map_or(Ok(()), UpgradeFile::release)
    }

    fn write(&self, _: Caller, node: NodeId, offset: u64, data: &[u8], _: WriteMode) -> FsResult<usize> {
        self.upgrade_file(node)?.write(offset, data)
    }

    fn fallocate(&self, _: Caller, node: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.upgrade_file(node)?.allocate(offset, length, how)
    }

    fn set_attrs(&self, _: Caller, node: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        self.upgrade_file(node)?.truncate(set.size.ok_or(FsError::ReadOnly)?)?;
        self.attrs(node)
    }
}
