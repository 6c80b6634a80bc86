//! The past as read-only directories: `.everfs`, or the tree of a single moment.

mod nodes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nodes::{MomentName, PastNode, PastPlace};
pub(crate) use nodes::{PastNodes, TOP};
use parking_lot::Mutex;

use super::moments::Moments;
use super::reader::History;
use super::rev::reads_as_mark;
use crate::Result;
use crate::opcode::Seq;
use crate::os::acl;
use crate::os::mirror::Mirror;
use crate::shell::{Attrs, DirEntry, DirSink, FsError, FsResult, Kind, NodeId, Shell, Slot, list_dots};
use crate::store::index::NodeVersion;
use crate::time::Time;

/// For the name of a moment, which may come to mean another.
const SHORT_TTL: Duration = Duration::from_secs(1);
/// Shorter than a pin, so that reading from the kernel's cache still counts as use.
const TTL: Duration = Duration::from_secs(30);

type Flush = Box<dyn Fn() -> Result<()> + Send + Sync>;

/// The directory that was listed last: a long one takes many requests.
struct LastListing {
    dir: NodeId,
    made: Instant,
    names: Arc<Vec<Vec<u8>>>,
}

pub(crate) struct Past {
    store_dir: PathBuf,
    /// Settles what has been recorded so far.
    flush: Flush,
    history: Mutex<Option<History>>,
    listed: Mutex<Option<LastListing>>,
    known: Mutex<PastNodes>,
    /// It is the base of a workspace, which has no ACLs, so the modes alone must keep users out.
    folds_acls: bool,
}

impl Past {
    /// `.everfs`, whose root is [`TOP`].
    pub(crate) fn new(store_dir: &Path, flush: Flush, known: Option<PastNodes>) -> Self {
        let known = Mutex::new(known.unwrap_or_else(|| PastNodes::with_root(TOP, PastPlace::Top)));
        Self {
            store_dir: store_dir.into(),
            flush,
            history: Mutex::default(),
            listed: Mutex::default(),
            known,
            folds_acls: false,
        }
    }

    /// The tree at `seq`, which must be settled.
    pub(crate) fn of_moment(store_dir: &Path, seq: Seq) -> Result<Self> {
        let known = PastNodes::with_root(NodeId::ROOT, PastPlace::root_of(MomentName::default(), seq));
        let past = Self { folds_acls: true, ..Self::new(store_dir, Box::new(|| Ok(())), Some(known)) };
        past.with_history(|history| Moments::of(history).moment(&seq.to_string()))?;
        Ok(past)
    }

    pub(crate) fn mirror_into(&self, mirror: &Mirror) {
        self.known.lock().mirror_into(mirror);
    }

    pub(crate) fn known(&self) -> PastNodes {
        self.known.lock().clone()
    }

    /// Lets go of history that was rewritten, and returns the nodes that the kernel may have cached.
    pub(crate) fn reset(&self) -> Vec<NodeId> {
        *self.history.lock() = None;
        self.known.lock().all_ids()
    }

    /// Runs `read`, and runs it again if it failed because history was rewritten meanwhile.
    pub(crate) fn with_history<T>(&self, read: impl Fn(&History) -> Result<T>) -> Result<T> {
        let mut held = self.history.lock();
        let history = match held.take().filter(|history| !history.is_outdated()) {
            Some(history) => history,
            None => History::open(&self.store_dir)?,
        };
        let result = read(&history);
        if result.is_err() && history.is_outdated() {
            let reopened = held.insert(History::open(&self.store_dir)?);
            return read(reopened);
        }
        *held = Some(history);
        result
    }

    fn with_latest<T>(&self, read: impl Fn(&History) -> Result<T>) -> Result<T> {
        // On a full disk, what is already settled is still worth showing.
        let _ = (self.flush)();
        *self.history.lock() = None;
        self.with_history(read)
    }

    fn node(&self, id: NodeId) -> FsResult<PastNode> {
        self.known.lock().visit(id).ok_or(FsError::Stale)
    }

    /// Runs `read` on what is at a place. `None` if nothing is, or its moment has been pruned.
    fn with_entry<T>(
        &self,
        place: &PastPlace,
        read: impl Fn(&History, NodeVersion, Seq) -> Result<T>,
    ) -> FsResult<Option<T>> {
        let PastPlace::Tree { seq, path, .. } = place else { return Ok(None) };
        let found = self.with_history(|history| {
            if Moments::of(history).pruned_at(*seq)?.is_some() {
                return Ok(None);
            }
            let Some(entry) = history.index.entry_at(path, *seq)? else { return Ok(None) };
            read(history, entry, *seq).map(Some)
        })?;
        Ok(found)
    }

    fn with_node<T>(&self, id: NodeId, read: impl Fn(&History, NodeVersion, Seq) -> Result<T>) -> FsResult<T> {
        self.with_entry(&self.node(id)?.place, read)?.ok_or(FsError::Stale)
    }

    fn entry(&self, place: &PastPlace) -> FsResult<Option<NodeVersion>> {
        self.with_entry(place, |_, entry, _| Ok(entry))
    }

    fn describe(&self, id: NodeId, place: &PastPlace) -> FsResult<Option<Attrs>> {
        let PastPlace::Tree { path, .. } = place else {
            // Only the owner gets in, whoever else may use the mount. The time makes the kernel
            // list the marks anew.
            let attrs = Attrs::plain(id, Kind::Dir, 0o500, 0, Time::now(), TTL);
            return Ok(Some(Attrs { attr_ttl: Duration::ZERO, ..attrs }));
        };
        let shown = self.with_entry(place, |history, entry, _| {
            // The kernel reads an empty file without asking, and a version that was thinned out must fail.
            let is_unknown = entry.state.size == 0 && history.is_thinned(&entry)?;
            let mut state = entry.state;
            if is_unknown {
                state.size = 1;
            }
            if let Some(acl) = state.xattrs.get(acl::ACCESS).filter(|_| self.folds_acls) {
                state.mode = acl::mode_without(acl, state.mode);
            }
            Ok(state)
        })?;
        let Some(state) = shown else { return Ok(None) };
        Ok(Some(Attrs {
            uid: state.uid,
            gid: state.gid,
            atime: state.atime.unwrap_or(state.mtime),
            entry_ttl: if path.is_root() { SHORT_TTL } else { TTL },
            ..Attrs::plain(id, state.kind, state.mode, state.size, state.mtime, TTL)
        }))
    }

    /// Where a name leads. Inside a tree, there may be nothing there.
    fn child(&self, dir: &PastPlace, child: &[u8]) -> FsResult<Option<PastPlace>> {
        let place = match (dir, str::from_utf8(child)) {
            (PastPlace::Tree { name, seq, path }, _) => {
                PastPlace::Tree { name: name.clone(), seq: *seq, path: path.join(child) }
            }
            (PastPlace::Top, Ok("at")) => PastPlace::At,
            (PastPlace::Top, Ok("marks")) => PastPlace::Marks,
            (PastPlace::Marks, Ok(name)) => {
                let Some(mark) = self.with_latest(|history| history.mark(name))? else { return Ok(None) };
                PastPlace::root_of(MomentName { in_marks: true, rev: name.into() }, mark.seq)
            }
            (PastPlace::At, Ok(rev)) => {
                let Some(seq) = self.pinned_moment(rev)? else { return Ok(None) };
                PastPlace::root_of(MomentName { in_marks: false, rev: rev.into() }, seq)
            }
            _ => return Ok(None),
        };
        Ok(Some(place))
    }

    /// The moment that a name in `at` means, and will go on meaning while it is in use.
    fn pinned_moment(&self, rev: &str) -> FsResult<Option<Seq>> {
        let now = Time::now();
        let mut moment = self.known.lock().pinned(rev, now);
        if moment.is_none() {
            moment = self.latest_moment(rev)?;
        }
        let Some(seq) = moment else { return Ok(None) };
        // A mark can be deleted and set anew, and then means its new moment at once.
        if reads_as_mark(rev) {
            return Ok(Some(seq));
        }
        Ok(Some(self.known.lock().pin(rev, seq, now)))
    }

    /// What `rev` names now. Why it names nothing goes to the log, as a lookup has no room for it.
    fn latest_moment(&self, rev: &str) -> Result<Option<Seq>> {
        self.with_latest(|history| {
            let moment = Moments::of(history).moment(rev);
            Ok(moment.inspect_err(|error| tracing::info!(".everfs/at: {error}")).ok())
        })
    }

    /// Describes a child and counts one reference to it.
    fn introduce(&self, parent: NodeId, dir: &PastPlace, name: &[u8]) -> FsResult<Option<Attrs>> {
        let Some(place) = self.child(dir, name)? else { return Ok(None) };
        // It gets its id only once it is known to exist.
        let Some(attrs) = self.describe(TOP, &place)? else { return Ok(None) };
        let node = self.known.lock().refer_to(place, parent);
        Ok(Some(Attrs { node, ..attrs }))
    }

    /// A listing that goes on from some `offset` sees the names that it began with.
    fn names(&self, id: NodeId, place: &PastPlace, offset: u64) -> FsResult<Arc<Vec<Vec<u8>>>> {
        if offset > 0
            && let Some(last) = &*self.listed.lock()
            && last.dir == id
            && last.made.elapsed() < TTL
        {
            return Ok(last.names.clone());
        }
        let names = Arc::new(self.read_names(id, place)?);
        *self.listed.lock() = Some(LastListing { dir: id, made: Instant::now(), names: names.clone() });
        Ok(names)
    }

    fn read_names(&self, id: NodeId, place: &PastPlace) -> FsResult<Vec<Vec<u8>>> {
        match place {
            PastPlace::Top => Ok(vec![b"at".to_vec(), b"marks".to_vec()]),
            PastPlace::At => Ok(Vec::new()),
            PastPlace::Marks => {
                let marks = self.with_latest(History::marks)?;
                Ok(marks.into_iter().map(|mark| mark.name.into()).collect())
            }
            PastPlace::Tree { .. } => {
                let links = self.with_node(id, |history, dir, seq| history.index.children(dir.node, seq))?;
                Ok(links.into_iter().map(|link| link.name).collect())
            }
        }
    }
}

impl Shell for Past {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        self.introduce(slot.parent, &self.node(slot.parent)?.place, slot.name)
    }

    fn attrs(&self, id: NodeId) -> FsResult<Attrs> {
        self.describe(id, &self.node(id)?.place)?.ok_or(FsError::Stale)
    }

    fn enumerate(&self, id: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> {
        let dir = self.node(id)?;
        let Some(first) = list_dots(self.attrs(id)?, dir.parent, offset, sink) else { return Ok(()) };
        for (index, name) in self.names(id, &dir.place, offset)?.iter().enumerate().skip(first) {
            let Some(attrs) = self.introduce(id, &dir.place, name)? else { continue };
            // Offsets 1 and 2 come after `.` and `..`.
            if !sink(DirEntry { name, attrs, next: index as u64 + 3 }) {
                self.forget(attrs.node, 1);
                break;
            }
        }
        Ok(())
    }

    fn read(&self, id: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        self.with_node(id, |history, entry, _| history.version(&entry)?.read(offset, size as usize))
    }

    fn invalidate(&self, _: NodeId) {
        *self.listed.lock() = None;
    }

    fn read_link(&self, id: NodeId) -> FsResult<Vec<u8>> {
        self.with_node(id, |_, entry, _| Ok(entry.state.target))
    }

    fn xattr(&self, id: NodeId, name: &[u8]) -> FsResult<Vec<u8>> {
        let entry = self.entry(&self.node(id)?.place)?;
        entry.and_then(|mut entry| entry.state.xattrs.remove(name)).ok_or(FsError::NoAttribute)
    }

    fn xattr_names(&self, id: NodeId) -> FsResult<Vec<Vec<u8>>> {
        let Some(entry) = self.entry(&self.node(id)?.place)? else { return Ok(Vec::new()) };
        Ok(entry.state.xattrs.into_keys().collect())
    }

    fn forget(&self, id: NodeId, references: u64) {
        self.known.lock().forget(id, references);
    }
}
