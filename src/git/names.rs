//! The top of the Git mount: the directories and symlinks that lead to commits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::inodes::{COMMITS, InodeClass, UPGRADE};
use super::refs::Refs;
use super::upgrade_file::UpgradeFile;
use super::{ObjectId, Snapshots};
use crate::shell::{Attrs, FsError, FsResult, Invalidations, Kind, Listing, NodeId, NodeMap, Slot, Stale, digest};
use crate::time::Time;

/// All that the root can hold. Some of it is there only at times.
const IN_ROOT: [&[u8]; 7] = [b"commits", b"branches", b"tags", b"remotes", b"HEAD", b"collisions", b".upgrade"];

/// What a name outside the commits stands for.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Meaning {
    Root,
    Commits,
    Collisions,
    Upgrade,
    /// The refs below this full name.
    Refs(Vec<u8>),
    /// A symlink with this target.
    Link(Vec<u8>),
    /// A file with this content.
    Text(Vec<u8>),
}

impl Meaning {
    /// The content of a link or a text is part of its number, so the kernel may cache it for good.
    fn number_at(&self, slot: Slot<'_>) -> NodeId {
        let hashed = |class: &[u8], content: &[u8]| {
            InodeClass::Synthetic.node(digest(&[class, &slot.parent.0.to_le_bytes(), slot.name, content]))
        };
        match self {
            Self::Root => NodeId::ROOT,
            Self::Commits => COMMITS,
            Self::Upgrade => UPGRADE,
            Self::Collisions | Self::Refs(_) => hashed(b"dir", b""),
            Self::Link(content) | Self::Text(content) => hashed(b"file", content),
        }
    }
}

/// A name that the kernel has been told of.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TopName {
    pub(super) parent: NodeId,
    name: Vec<u8>,
    pub(super) meaning: Meaning,
    references: u64,
}

#[derive(Clone)]
pub(super) struct CachedListing {
    pub entries: Arc<Listing>,
    /// The directory's mtime. The kernel drops its copy of the listing when this moves.
    pub changed: Time,
    /// `None` once a change has been noticed.
    read_at: Option<Instant>,
}

/// When a directory that has been listed before is read again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reread {
    Always,
    IfChangeNoticed,
}

pub(crate) struct GitShell {
    pub snapshots: Snapshots,
    pub refs: Refs,
    pub upgrade: Option<UpgradeFile>,
    pub ref_ttl: Duration,
    pub known: Mutex<NodeMap<TopName>>,
    pub invalidations: Invalidations,
    listings: Mutex<HashMap<NodeId, CachedListing>>,
    started: Time,
}

impl GitShell {
    pub(crate) fn new(snapshots: Snapshots, refs: Refs, upgrade: Option<UpgradeFile>, ref_ttl: Duration) -> Self {
        let root = TopName { parent: NodeId::ROOT, name: Vec::new(), meaning: Meaning::Root, references: u64::MAX };
        Self {
            snapshots,
            refs,
            upgrade,
            ref_ttl,
            known: Mutex::new(NodeMap::from_iter([(NodeId::ROOT, root)])),
            invalidations: Invalidations::default(),
            listings: Mutex::default(),
            started: Time::now(),
        }
    }

    /// Tells the kernel about every name that it may hold and that has changed.
    pub(crate) fn refresh(&self) {
        for listing in self.listings.lock().values_mut() {
            listing.read_at = None;
        }
        let known = self.known.lock().clone();
        for (&node, name) in known.iter() {
            if node != NodeId::ROOT
                && let Some(dir) = known.get(&name.parent)
                && !self.still_holds(&dir.meaning, name)
            {
                self.invalidations.push(Stale::Entry(name.parent, name.name.clone()));
            }
            if matches!(name.meaning, Meaning::Root | Meaning::Refs(_) | Meaning::Collisions) {
                self.invalidations.push(Stale::Node(node));
            }
        }
    }

    fn still_holds(&self, dir: &Meaning, name: &TopName) -> bool {
        matches!(self.find(dir, &name.name), Ok(Some(now)) if now == name.meaning)
    }

    pub(super) fn name(&self, node: NodeId) -> FsResult<TopName> {
        self.known.lock().get(&node).cloned().ok_or(FsError::Stale)
    }

    /// What is at `slot`, whose directory is `dir`. It counts as a reference.
    pub(super) fn child(&self, slot: Slot<'_>, dir: &Meaning) -> FsResult<Option<Attrs>> {
        let Some(meaning) = self.find(dir, slot.name)? else { return Ok(None) };
        let node = meaning.number_at(slot);
        let attrs = self.describe(node, &meaning);
        let mut known = self.known.lock();
        let mut name = known.get_or_insert_with(node, || TopName {
            parent: slot.parent,
            name: slot.name.into(),
            meaning: meaning.clone(),
            references: 0,
        });
        if name.meaning != meaning {
            return Err(FsError::Collision);
        }
        name.references += 1;
        Ok(Some(attrs))
    }

    pub(super) fn forget_name(&self, node: NodeId, references: u64) {
        let mut known = self.known.lock();
        let Some(mut name) = known.get_mut(node) else { return };
        name.references = name.references.saturating_sub(references);
        let is_forgotten = name.references == 0;
        drop(name);
        if is_forgotten {
            known.remove(node);
            drop(known);
            self.listings.lock().remove(&node);
        }
    }

    /// What `name` is in `dir` right now.
    fn find(&self, dir: &Meaning, name: &[u8]) -> FsResult<Option<Meaning>> {
        match dir {
            Meaning::Root => self.find_in_root(name),
            Meaning::Commits => self.find_abbreviation(name),
            Meaning::Collisions => Ok(self.find_collision(name)),
            Meaning::Refs(dir) => self.find_ref(dir, name),
            Meaning::Upgrade | Meaning::Link(_) | Meaning::Text(_) => Err(FsError::NotDir),
        }
    }

    fn find_in_root(&self, name: &[u8]) -> FsResult<Option<Meaning>> {
        let meaning = match name {
            b"commits" => Meaning::Commits,
            b"branches" => Meaning::Refs(b"refs/heads".into()),
            b"tags" => Meaning::Refs(b"refs/tags".into()),
            b"remotes" => Meaning::Refs(b"refs/remotes".into()),
            b"HEAD" => return self.find_head(),
            b"collisions" if !self.snapshots.collisions().is_empty() => Meaning::Collisions,
            b".upgrade" if self.upgrade.is_some() => Meaning::Upgrade,
            _ => return Ok(None),
        };
        Ok(Some(meaning))
    }

    fn find_head(&self) -> FsResult<Option<Meaning>> {
        let Some(id) = self.refs.find(b"HEAD")? else { return Ok(None) };
        self.link_to(id, 0)
    }

    fn find_abbreviation(&self, name: &[u8]) -> FsResult<Option<Meaning>> {
        let commit = self.snapshots.objects.commit_by_prefix(name)?;
        Ok(commit.map(|id| Meaning::Link(id.to_string().into())))
    }

    /// Each is named by the inode number that is contested.
    fn find_collision(&self, name: &[u8]) -> Option<Meaning> {
        for (node, description) in self.snapshots.collisions() {
            if node.0.to_string().as_bytes() == name {
                return Some(Meaning::Text(description.into()));
            }
        }
        None
    }

    /// `dir` is a full name, such as `refs/heads`.
    fn find_ref(&self, dir: &[u8], name: &[u8]) -> FsResult<Option<Meaning>> {
        let full_name = [dir, b"/", name].concat();
        if let Some(id) = self.refs.find(&full_name)? {
            // The mount leaves out `refs`, so it has one level for each slash.
            let depth = dir.iter().filter(|&&byte| byte == b'/').count();
            return self.link_to(id, depth);
        }
        let has_refs_below = !self.refs.below(&full_name, 1)?.is_empty();
        Ok(has_refs_below.then_some(Meaning::Refs(full_name)))
    }

    /// A symlink to the commit that `id` leads to, from a directory `depth` levels below the root.
    fn link_to(&self, id: ObjectId, depth: usize) -> FsResult<Option<Meaning>> {
        let Some(commit) = self.snapshots.objects.peel(id)? else { return Ok(None) };
        let to_root = "../".repeat(depth);
        Ok(Some(Meaning::Link(format!("{to_root}commits/{commit}").into())))
    }

    /// The names in `dir` right now, some perhaps more than once.
    fn list(&self, dir: &Meaning) -> FsResult<Vec<Vec<u8>>> {
        match dir {
            Meaning::Root => {
                // A name that fails stays, so that using it shows the error.
                let present = IN_ROOT.into_iter().filter(|name| self.find_in_root(name) != Ok(None));
                Ok(present.map(<[u8]>::to_vec).collect())
            }
            Meaning::Commits => Ok(Vec::new()),
            Meaning::Collisions => {
                Ok(self.snapshots.collisions().keys().map(|node| node.0.to_string().into()).collect())
            }
            Meaning::Refs(dir) => {
                let below = self.refs.below(dir, usize::MAX)?;
                let first_parts = below.iter().filter_map(|name| name.split(|&byte| byte == b'/').next());
                Ok(first_parts.map(<[u8]>::to_vec).collect())
            }
            Meaning::Upgrade | Meaning::Link(_) | Meaning::Text(_) => Err(FsError::NotDir),
        }
    }

    pub(super) fn listing(&self, node: NodeId, dir: &Meaning, reread: Reread) -> FsResult<CachedListing> {
        let mut listings = self.listings.lock();
        let old = listings.get(&node);
        if let Some(old) = old
            && old.read_at.is_some()
            && reread == Reread::IfChangeNoticed
        {
            return Ok(old.clone());
        }
        let entries = Arc::new(Listing::from_iter(self.list(dir)?));
        let changed = match old {
            None => self.started,
            Some(old) if old.entries == entries => old.changed,
            Some(_) => Time::now(),
        };
        let listing = CachedListing { entries, changed, read_at: Some(Instant::now()) };
        listings.insert(node, listing.clone());
        Ok(listing)
    }

    pub(super) fn describe(&self, node: NodeId, meaning: &Meaning) -> Attrs {
        match meaning {
            Meaning::Link(target) => {
                Attrs::plain(node, Kind::Symlink, 0o777, target.len() as u64, self.started, self.ref_ttl)
            }
            Meaning::Text(text) => Attrs::plain(node, Kind::File, 0o444, text.len() as u64, self.started, self.ref_ttl),
            Meaning::Upgrade => {
                let size = self.upgrade.as_ref().map_or(0, UpgradeFile::size);
                Attrs::plain(node, Kind::File, 0o200, size, self.started, Duration::ZERO)
            }
            Meaning::Root | Meaning::Commits | Meaning::Collisions | Meaning::Refs(_) => {
                self.describe_dir(node, self.dir_mtime(node, meaning))
            }
        }
    }

    pub(super) fn describe_dir(&self, node: NodeId, mtime: Time) -> Attrs {
        Attrs::plain(node, Kind::Dir, 0o555, 0, mtime, self.ref_ttl)
    }

    fn dir_mtime(&self, node: NodeId, dir: &Meaning) -> Time {
        let read_at = match self.listings.lock().get(&node) {
            Some(listing) => listing.read_at,
            // Only a directory that has been listed is read again, so nothing is scanned unasked.
            None => return self.started,
        };
        let is_recent = read_at.is_some_and(|at| at.elapsed() < self.ref_ttl);
        let reread = if is_recent { Reread::IfChangeNoticed } else { Reread::Always };
        match self.listing(node, dir, reread) {
            Ok(listing) => listing.changed,
            Err(_) => Time::now(),
        }
    }
}
