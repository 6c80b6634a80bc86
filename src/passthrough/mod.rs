//! A shell that passes everything on to a real directory, and tells an observer what changed.

mod closer;
mod edits;
mod names;
mod nodes;
mod observer;
mod shell;

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};
use rustix::fs::OFlags;
use rustix::io::Errno;

use nodes::{Access, Handle};
pub use nodes::{Nodes, SavedNodes};
pub use observer::{Change, Edit, Found, FsObserver};

use crate::beneath::{self, Root, Stat};
use crate::opcode::RelPath;
use crate::shell::{Attrs, Caller, FsError, FsResult, Invalidations, Kind, NodeId, Slot, Stale};

/// The kernel says that it is done with a deleted file only some time after `unlink` has returned.
const FORGET_DELAY: Duration = Duration::from_millis(100);

pub struct Passthrough {
    root: Arc<Root>,
    observer: Arc<dyn FsObserver>,
    invalidations: Invalidations,
    ttl: Duration,
    daemon: Caller,
    /// Held from before a change until the observer knows of it, which gives changes one order.
    changing: Mutex<()>,
    /// Held for writing while a name moves or goes, so that readers never use a stale path.
    naming: RwLock<()>,
    nodes: Mutex<Nodes>,
    closer: Arc<closer::Closer>,
}

impl Passthrough {
    /// `ttl` is how long a change that bypasses the mount may go unseen through it.
    pub fn new(root: Arc<Root>, observer: Arc<dyn FsObserver>, invalidations: Invalidations, ttl: Duration) -> Self {
        let nodes = Mutex::new(Nodes::new());
        let this = Self {
            root,
            observer,
            invalidations,
            ttl,
            daemon: Caller::current(),
            changing: Mutex::default(),
            naming: RwLock::default(),
            nodes,
            closer: closer::Closer::new(),
        };
        // Or the root would seem changed, and invalidating it makes the kernel discard its first
        // attributes, without which nobody but root has any access.
        this.changed_dir(this.root.fd());
        this
    }

    /// For a hot upgrade to save or replace.
    pub fn nodes(&self) -> MutexGuard<'_, Nodes> {
        self.nodes.lock()
    }

    /// Runs `work` while no change is being made.
    pub fn exclusively<T>(&self, work: impl FnOnce() -> T) -> T {
        let _changing = self.changing.lock();
        work()
    }

    /// Has the kernel drop what it has cached about nodes that were changed behind its back.
    pub fn revalidate(&self) {
        let ids = self.nodes.lock().ids();
        for node in ids {
            let _naming = self.naming.read();
            let _ = self.find(node);
        }
    }

    /// Has the kernel drop what it has cached about `path`.
    pub fn invalidate_path(&self, path: &RelPath) {
        let known = |path: &RelPath| {
            self.root.stat(path).ok()?.map(|stat| stat.node).filter(|&node| self.nodes.lock().get(node).is_some())
        };
        if let Some(parent) = known(&path.parent()) {
            self.invalidations.push(Stale::Node(known(path).unwrap_or(parent)));
            self.invalidations.push(Stale::Entry(parent, path.name().to_vec()));
        }
    }

    /// Tries a change once more if the disk is full, when files that were just deleted have gone.
    fn with_room<T>(&self, change: impl Fn() -> FsResult<T>) -> FsResult<T> {
        match change() {
            Err(FsError::NoSpace) => {
                if self.nodes.lock().has_pinned() {
                    std::thread::sleep(FORGET_DELAY);
                }
                self.closer.finish();
                change()
            }
            done => done,
        }
    }

    /// Tells the observer that a change was made. From here on, it must not be tried again.
    fn report(&self, caller: Caller, change: &Change<'_>, stat: &Stat) -> FsResult<()> {
        self.observer.after(caller, change, stat).map_err(|error| match error {
            FsError::NoSpace => FsError::Os(Errno::NOSPC.raw_os_error()),
            other => other,
        })
    }

    fn to_attrs(&self, stat: &Stat) -> Attrs {
        let Stat { node, generation, kind, mode, nlink, uid, gid, rdev, size, blocks, atime, mtime, ctime } = *stat;
        Attrs {
            node,
            generation,
            kind,
            mode,
            size,
            blocks,
            nlink,
            uid,
            gid,
            rdev,
            atime,
            mtime,
            ctime,
            attr_ttl: self.ttl,
            entry_ttl: self.ttl,
        }
    }

    /// The attributes of a node for the kernel, which thereby learns its size.
    fn tell(&self, stat: &Stat) -> Attrs {
        if let Some(node) = self.nodes.lock().get(stat.node) {
            node.told_size = stat.size;
        }
        self.to_attrs(stat)
    }

    /// As [`Self::tell`], when the kernel also gains a reference.
    fn introduce(&self, slot: Option<Slot<'_>>, stat: &Stat) -> Attrs {
        self.nodes.lock().reference(slot, stat);
        self.notice(stat);
        self.tell(stat)
    }

    /// Drops the kernel's cache of content that changed behind its back.
    fn notice(&self, stat: &Stat) {
        if self.remember(stat) {
            self.invalidations.push(Stale::Node(stat.node));
        }
    }

    /// Returns whether the node differs from how it was last seen.
    fn remember(&self, stat: &Stat) -> bool {
        let seen = (stat.mtime, stat.size);
        self.nodes.lock().get(stat.node).is_some_and(|node| std::mem::replace(&mut node.seen, seen) != seen)
    }

    fn path(&self, node: NodeId) -> FsResult<RelPath> {
        let nodes = self.nodes.lock();
        // What has no name is a deleted directory, in which there is nothing.
        nodes.path(node).ok_or(if nodes.pinned(node).is_some() { FsError::NotFound } else { FsError::Stale })
    }

    /// The directory of a slot, and the slot's path.
    fn parent(&self, slot: Slot<'_>) -> FsResult<(OwnedFd, RelPath)> {
        let mut path = self.path(slot.parent)?;
        let dir = beneath::optional(self.root.dir(&path))?.ok_or(FsError::Stale)?;
        path.push(slot.name);
        Ok((dir, path))
    }

    /// Finds a node on disk by a name that still leads to it. A descriptor from earlier would not
    /// do: the file may since have been replaced, or moved out of the directory.
    fn find(&self, id: NodeId) -> FsResult<Found> {
        loop {
            let mut nodes = self.nodes.lock();
            if let Some(pinned) = nodes.pinned(id) {
                return Ok(Found { path: None, stat: self.root.stat_of(&pinned.fd)? });
            }
            let (path, generation) =
                nodes.path(id).zip(nodes.get(id).map(|node| node.generation)).ok_or(FsError::Stale)?;
            drop(nodes);
            let stat = match self.root.stat(&path) {
                // A directory above an open file has lost its search permission.
                Err(Errno::ACCESS) => Some(self.root.stat_of(self.nodes.lock().handle(id).ok_or(FsError::Denied)?.fd)?),
                other => other?,
            };
            if let Some(stat) =
                stat.filter(|stat| stat.node == id && (stat.generation == generation || id == NodeId::ROOT))
            {
                self.notice(&stat);
                return Ok(Found { path: Some(path), stat });
            }
            let mut nodes = self.nodes.lock();
            let (parent, name) = nodes.get(id).and_then(|node| node.names.last().cloned()).ok_or(FsError::Stale)?;
            nodes.remove_name(id, Slot { parent, name: &name }, None);
            self.invalidations.push(Stale::Entry(parent, name.into_vec()));
        }
    }

    /// A descriptor for a node that is good for `access`.
    fn handle(&self, node: NodeId, access: Access) -> FsResult<Arc<OwnedFd>> {
        let held = self.nodes.lock().handle(node);
        if let Some(held) = held.as_ref().filter(|held| held.access >= access) {
            return Ok(held.fd.clone());
        }
        let _naming = self.naming.read();
        let flags = match access {
            Access::Path => OFlags::PATH,
            Access::Read => OFlags::RDONLY,
            Access::Write => OFlags::RDWR,
        };
        let Found { path, stat } = self.find(node)?;
        let fd = match path {
            Some(path) if access == Access::Path => self.root.open_at(&path, flags)?,
            Some(path) => self.root.force_open(&path, flags)?,
            None => beneath::force_reopen(&self.nodes.lock().pinned(node).ok_or(FsError::Stale)?.fd, flags)?,
        };
        if self.root.stat_of(&fd)?.node != node {
            return Err(FsError::Stale);
        }
        let fd = Arc::new(fd);
        if stat.kind == Kind::File {
            self.nodes.lock().keep(node, Handle { fd: fd.clone(), access });
        }
        Ok(fd)
    }
}
