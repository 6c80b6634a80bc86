//! The past as read-only directories: `.everfs`, or the tree of a single moment.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::history::{History, Moments, Rev};
use crate::opcode::{RelPath, Seq};
use crate::shell::{Attrs, DirEntry, DirSink, FsError, FsResult, Kind, NodeId, Shell, Slot, list_dots};
use crate::store::index::NodeVersion;
use crate::time::Time;

/// The id of `.everfs`. All that is below it has this bit set too.
pub const TOP: NodeId = NodeId(1 << 63);
/// An age such as `10m` keeps its meaning until it has gone unused for this long.
const PIN: Duration = Duration::from_secs(60);
const SHORT_TTL: Duration = Duration::from_secs(1);
/// Shorter than a pin, so that reading from the kernel's cache still counts as use.
const TTL: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Place {
    Top,
    At,
    Marks,
    /// `rev` keeps apart two names of one moment, since a directory can have only one parent.
    Tree {
        rev: Arc<(bool, String)>,
        seq: Seq,
        path: RelPath,
    },
}

#[derive(Clone, Serialize, Deserialize)]
struct Node {
    place: Place,
    parent: NodeId,
    references: u64,
}

/// What a hot upgrade carries over.
#[derive(Clone, Serialize, Deserialize)]
pub struct PastNodes {
    nodes: HashMap<NodeId, Node>,
    ids: HashMap<Place, NodeId>,
    last: u64,
    /// What each name in `at` means, and when it was last used.
    pins: HashMap<String, (Seq, Time)>,
}

impl PastNodes {
    fn new(id: NodeId, place: Place) -> Self {
        let nodes = [(id, Node { place: place.clone(), parent: NodeId::ROOT, references: 1 << 62 })].into();
        Self { nodes, ids: [(place, id)].into(), last: id.0, pins: HashMap::new() }
    }
}

type Names = Arc<Vec<Vec<u8>>>;
type Flush = Box<dyn Fn() -> Result<()> + Send + Sync>;

pub struct Past {
    store_dir: PathBuf,
    /// Settles what has been recorded so far.
    flush: Flush,
    history: Mutex<Option<History>>,
    /// The directory that was listed last, with its names: a long one takes many requests.
    listed: Mutex<Option<(NodeId, Instant, Names)>>,
    known: Mutex<PastNodes>,
}

impl Past {
    /// `.everfs`, whose root is [`TOP`].
    pub fn new(store_dir: &Path, flush: Flush, known: Option<PastNodes>) -> Self {
        let known = Mutex::new(known.unwrap_or_else(|| PastNodes::new(TOP, Place::Top)));
        Self { store_dir: store_dir.into(), flush, history: Mutex::default(), listed: Mutex::default(), known }
    }

    /// The tree at `seq`, which must be settled.
    pub fn of_moment(store_dir: &Path, seq: Seq) -> Result<Self> {
        let root = Place::Tree { rev: Arc::default(), seq, path: RelPath::ROOT };
        let past = Self::new(store_dir, Box::new(|| Ok(())), Some(PastNodes::new(NodeId::ROOT, root)));
        past.with_history(|history| Moments::of(history).moment(&seq.to_string()))?;
        Ok(past)
    }

    pub fn known(&self) -> PastNodes {
        self.known.lock().clone()
    }

    /// Lets go of history that was rewritten, and returns the nodes that the kernel may have cached.
    pub fn reset(&self) -> Vec<NodeId> {
        *self.history.lock() = None;
        self.known.lock().nodes.keys().copied().collect()
    }

    fn with_history<T>(&self, read: impl Fn(&History) -> Result<T>) -> Result<T> {
        let mut held = self.history.lock();
        let history =
            held.take().filter(|history| !history.is_outdated()).map_or_else(|| History::open(&self.store_dir), Ok)?;
        match read(&history) {
            Err(_) if history.is_outdated() => read(held.insert(History::open(&self.store_dir)?)),
            result => {
                *held = Some(history);
                result
            }
        }
    }

    fn with_latest<T>(&self, read: impl Fn(&History) -> Result<T>) -> Result<T> {
        // On a full disk, what is already settled is still worth showing.
        let _ = (self.flush)();
        *self.history.lock() = None;
        self.with_history(read)
    }

    fn node(&self, id: NodeId) -> FsResult<Node> {
        let mut known = self.known.lock();
        let node = known.nodes.get(&id).cloned().ok_or(FsError::Stale)?;
        if let Place::Tree { rev, seq, .. } = &node.place
            && let Some(pin) = known.pins.get_mut(&rev.1).filter(|pin| pin.0 == *seq)
        {
            pin.1 = Time::now();
        }
        Ok(node)
    }

    /// Runs `read` on what is at a place. `None` if nothing is, or its moment has been pruned.
    fn with_entry<T>(
        &self,
        place: &Place,
        read: impl Fn(&History, NodeVersion, Seq) -> Result<T>,
    ) -> FsResult<Option<T>> {
        let Place::Tree { seq, path, .. } = place else { return Ok(None) };
        Ok(self.with_history(|history| match Moments::of(history).pruned_at(*seq)? {
            Some(_) => Ok(None),
            None => history.index.entry_at(path, *seq)?.map(|entry| read(history, entry, *seq)).transpose(),
        })?)
    }

    fn with_node<T>(&self, id: NodeId, read: impl Fn(&History, NodeVersion, Seq) -> Result<T>) -> FsResult<T> {
        self.with_entry(&self.node(id)?.place, read)?.ok_or(FsError::Stale)
    }

    fn describe(&self, id: NodeId, place: &Place) -> FsResult<Option<Attrs>> {
        let Place::Tree { path, .. } = place else {
            // Only the owner gets in, whoever else may use the mount. The time makes the kernel
            // list the marks anew.
            return Ok(Some(Attrs {
                attr_ttl: Duration::ZERO,
                ..Attrs::plain(id, Kind::Dir, 0o500, 0, Time::now(), TTL)
            }));
        };
        self.with_entry(place, |_, NodeVersion { state, .. }, _| {
            let attrs = Attrs::plain(id, state.kind, state.mode, state.size, state.mtime, TTL);
            let entry_ttl = if path.is_root() { SHORT_TTL } else { TTL };
            Ok(Attrs { uid: state.uid, gid: state.gid, atime: state.atime.unwrap_or(state.mtime), entry_ttl, ..attrs })
        })
    }

    fn child(&self, dir: &Place, name: &[u8]) -> FsResult<Option<Place>> {
        let tree =
            |is_mark, rev: &str, seq| Place::Tree { rev: Arc::new((is_mark, rev.into())), seq, path: RelPath::ROOT };
        Ok(match (dir, str::from_utf8(name)) {
            (Place::Tree { rev, seq, path }, _) => {
                Some(Place::Tree { rev: rev.clone(), seq: *seq, path: path.join(name) })
            }
            (Place::Top, Ok("at")) => Some(Place::At),
            (Place::Top, Ok("marks")) => Some(Place::Marks),
            (Place::Marks, Ok(name)) => {
                self.with_latest(|history| history.mark(name))?.map(|mark| tree(true, name, mark.seq))
            }
            (Place::At, Ok(rev)) => self.pinned(rev)?.map(|seq| tree(false, rev, seq)),
            _ => None,
        })
    }

    fn pinned(&self, rev: &str) -> FsResult<Option<Seq>> {
        let now = Time::now();
        let mut known = self.known.lock();
        known.pins.retain(|_, (_, used)| now.secs - used.secs <= PIN.as_secs() as i64);
        let pinned = known.pins.get(rev).map(|pin| pin.0);
        drop(known);
        let seq = match pinned {
            Some(seq) => seq,
            None => match self.with_latest(|history| Ok(Moments::of(history).moment(rev)))? {
                Ok(seq) => seq,
                Err(error) => {
                    tracing::info!(".everfs/at: {error}");
                    return Ok(None);
                }
            },
        };
        // A mark can be deleted and set anew, and then means its new moment at once.
        if matches!(Rev::parse(rev, &jiff::ZonedDateTime::now()), Ok(Rev::Mark(_))) {
            return Ok(Some(seq));
        }
        Ok(Some(self.known.lock().pins.entry(rev.into()).and_modify(|pin| pin.1 = now).or_insert((seq, now)).0))
    }

    /// Describes a child and counts one reference to it.
    fn introduce(&self, parent: NodeId, dir: &Place, name: &[u8]) -> FsResult<Option<Attrs>> {
        let Some(place) = self.child(dir, name)? else { return Ok(None) };
        let Some(attrs) = self.describe(TOP, &place)? else { return Ok(None) };
        let known = &mut *self.known.lock();
        let id = *known.ids.entry(place.clone()).or_insert_with(|| {
            known.last += 1;
            NodeId(known.last)
        });
        known.nodes.entry(id).or_insert(Node { place, parent, references: 0 }).references += 1;
        Ok(Some(Attrs { node: id, ..attrs }))
    }

    fn names(&self, id: NodeId, place: &Place, offset: u64) -> FsResult<Names> {
        if let Some((_, _, names)) =
            self.listed.lock().as_ref().filter(|(dir, at, _)| *dir == id && offset > 0 && at.elapsed() < TTL)
        {
            return Ok(names.clone());
        }
        let names = Arc::new(match place {
            Place::Top => vec![b"at".to_vec(), b"marks".to_vec()],
            Place::At => Vec::new(),
            Place::Marks => self.with_latest(History::marks)?.into_iter().map(|mark| mark.name.into()).collect(),
            Place::Tree { .. } => self
                .with_node(id, |history, dir, seq| history.index.children(dir.node, seq))?
                .into_iter()
                .map(|link| link.name)
                .collect(),
        });
        *self.listed.lock() = Some((id, Instant::now(), names.clone()));
        Ok(names)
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
        self.with_entry(&self.node(id)?.place, |_, mut entry, _| Ok(entry.state.xattrs.remove(name)))?
            .flatten()
            .ok_or(FsError::NoAttribute)
    }

    fn xattr_names(&self, id: NodeId) -> FsResult<Vec<Vec<u8>>> {
        Ok(self
            .with_entry(&self.node(id)?.place, |_, entry, _| Ok(entry.state.xattrs.into_keys().collect()))?
            .unwrap_or_default())
    }

    fn forget(&self, id: NodeId, references: u64) {
        let mut known = self.known.lock();
        let Some(node) = known.nodes.get_mut(&id).filter(|_| id != TOP && id != NodeId::ROOT) else { return };
        node.references = node.references.saturating_sub(references);
        if node.references == 0
            && let Some(node) = known.nodes.remove(&id)
        {
            known.ids.remove(&node.place);
        }
    }
}
