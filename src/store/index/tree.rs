//! Nodes and their names, as of any seq.

use serde::{Deserialize, Serialize};

use super::{Index, int, number, seal, unseal};
use crate::opcode::{RelPath, Stamp};
use crate::shell::Kind;
use crate::store::extents::{Edit, Extents};
use crate::time::Time;
use crate::{Error, Result};

pub const ROOT: u64 = 1;
/// The `died` of a name that still exists.
pub const ALIVE: u64 = i64::MAX as u64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// A file, a directory or a symlink.
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Only when it was set on purpose.
    pub atime: Option<Time>,
    pub mtime: Time,
    pub target: Vec<u8>,
    pub xattrs: std::collections::BTreeMap<Vec<u8>, Vec<u8>>,
    pub stamp: Option<Stamp>,
    /// When anything about the node last changed.
    pub seq: u64,
    /// When its content last changed.
    pub content_seq: u64,
    /// When its extents were last stored whole.
    pub(super) base: u64,
    /// How many more edits may be stacked on those.
    pub(super) edits_left: u64,
}

impl State {
    pub fn new(kind: Kind, mode: u32, seq: u64) -> Self {
        Self {
            kind,
            mode,
            uid: 0,
            gid: 0,
            size: 0,
            atime: None,
            mtime: Time::default(),
            target: Vec::new(),
            xattrs: Default::default(),
            stamp: None,
            seq,
            content_seq: seq,
            base: seq,
            edits_left: 0,
        }
    }
}

/// A node as it was at some moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub node: u64,
    pub state: State,
}

impl Entry {
    pub fn is_dir(&self) -> bool {
        self.state.kind == Kind::Dir
    }
}

#[derive(Clone, Debug)]
pub struct Link {
    pub parent: u64,
    pub name: Vec<u8>,
    pub born: u64,
    pub died: u64,
    pub node: u64,
}

impl Index {
    pub(super) fn put_root(&self) -> Result<()> {
        self.put_state(ROOT, &State::new(Kind::Dir, 0o755, 0), None)
    }

    pub(super) fn put_state(&self, node: u64, state: &State, edit: Option<&Edit>) -> Result<()> {
        let sql = "INSERT INTO states VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET state = ?3, edit = coalesce(?4, edit)";
        self.run(sql, (int(node), int(state.seq), seal(state)?, edit.map(seal).transpose()?))
    }

    /// The links that satisfy an SQL condition.
    pub fn links(&self, condition: &str, params: impl rusqlite::Params) -> Result<Vec<Link>> {
        self.all(&format!("SELECT parent, name, born, died, node FROM links WHERE {condition}"), params, |row| {
            Ok(Link {
                parent: number(row, 0)?,
                name: row.get(1)?,
                born: number(row, 2)?,
                died: number(row, 3)?,
                node: number(row, 4)?,
            })
        })
    }

    pub fn child(&self, parent: u64, name: &[u8], seq: u64) -> Result<Option<u64>> {
        let sql = "SELECT node, died FROM links WHERE parent = ? AND name = ? AND born <= ? ORDER BY born DESC LIMIT 1";
        let last = self.one(sql, (int(parent), name, int(seq)), |row| Ok((number(row, 0)?, number(row, 1)?)))?;
        Ok(last.filter(|&(_, died)| died > seq).map(|(node, _)| node))
    }

    /// In the order of their names.
    pub fn children(&self, parent: u64, seq: u64) -> Result<Vec<Link>> {
        self.links("parent = ?1 AND +born <= ?2 AND +died > ?2 ORDER BY name", (int(parent), int(seq)))
    }

    pub fn node_at(&self, path: &RelPath, seq: u64) -> Result<Option<u64>> {
        path.names().try_fold(Some(ROOT), |node, name| node.map_or(Ok(None), |parent| self.child(parent, name, seq)))
    }

    pub fn entry(&self, node: u64, seq: u64) -> Result<Entry> {
        let sql = "SELECT state FROM states WHERE node = ? AND seq <= ? ORDER BY seq DESC LIMIT 1";
        let state = self.one(sql, (int(node), int(seq)), |row| row.get::<_, Vec<u8>>(0))?;
        Ok(Entry {
            node,
            state: unseal(&state.ok_or_else(|| Error::damaged(format!("the index lacks node {node}")))?)?,
        })
    }

    pub fn entry_at(&self, path: &RelPath, seq: u64) -> Result<Option<Entry>> {
        self.node_at(path, seq)?.map(|node| self.entry(node, seq)).transpose()
    }

    fn names_of(&self, node: u64, seq: u64) -> Result<Vec<Link>> {
        self.links("node = ?1 AND +born <= ?2 AND +died > ?2", (int(node), int(seq)))
    }

    /// The path of a link that exists at `seq`.
    pub fn path_of(&self, link: &Link, seq: u64) -> Result<RelPath> {
        let (mut names, mut seen) = (vec![link.name.clone()], std::collections::HashSet::new());
        let mut parent = link.parent;
        while parent != ROOT {
            let above = self.names_of(parent, seq)?.pop().filter(|_| seen.insert(parent));
            let above = above.ok_or_else(|| Error::damaged(format!("the index has no path to node {parent}")))?;
            parent = above.parent;
            names.push(above.name);
        }
        Ok(RelPath::from_names(names.iter().rev().map(Vec::as_slice)))
    }

    /// Every path that leads to `node`.
    pub fn paths_of(&self, node: u64, seq: u64) -> Result<Vec<RelPath>> {
        self.names_of(node, seq)?.iter().map(|link| self.path_of(link, seq)).collect()
    }

    /// Visits `top` and all below it, each directory before what it holds.
    pub fn walk(&self, top: &RelPath, seq: u64, mut visit: impl FnMut(&RelPath, Entry)) -> Result<()> {
        let _held = self.hold()?;
        let mut stack = Vec::from_iter(self.node_at(top, seq)?.map(|node| (top.clone(), node)));
        let mut dirs = std::collections::HashSet::new();
        while let Some((path, node)) = stack.pop() {
            let entry = self.entry(node, seq)?;
            let is_dir = entry.is_dir();
            if is_dir && !dirs.insert(node) {
                return Err(Error::damaged(format!("the index has a directory loop at {path}")));
            }
            visit(&path, entry);
            if is_dir {
                stack.extend(self.children(node, seq)?.iter().rev().map(|link| (path.join(&link.name), link.node)));
            }
        }
        Ok(())
    }

    pub fn extents(&self, entry: &Entry) -> Result<Extents> {
        let sql = "SELECT edit FROM states WHERE node = ? AND seq BETWEEN ? AND ? AND edit IS NOT NULL ORDER BY seq";
        let mut extents = Extents::default();
        for edit in self.all(sql, (int(entry.node), int(entry.state.base), int(entry.state.content_seq)), |row| {
            row.get::<_, Vec<u8>>(0)
        })? {
            extents.apply(unseal(&edit)?);
        }
        Ok(extents)
    }
}
