//! Brings what compound planners want into the target.

use std::collections::{BTreeSet, HashMap};

use super::compound::{Edit, Wanted};
use super::target::{Place, Places, Target, WantedBody};
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::os::acl;
use crate::shell::Kind;
use crate::store::index::{HistoryNode, NodeState, NodeVersion, ROOT};
use crate::time::Time;

/// Takes back every wish for the claimed paths, and for all below them.
pub(super) fn leave_alone(target: &mut Target<'_>, claims: &BTreeSet<RelPath>) -> Result<()> {
    if claims.is_empty() {
        return Ok(());
    }
    let is_claimed =
        |path: &RelPath| claims.contains(&RelPath::ROOT) || path.prefixes().any(|top| claims.contains(&top));
    let mut wishes = target.wishes.clone();
    for wish in wishes.values_mut() {
        let mut claimed = Places::new();
        let mut is_inside_a_claim = false;
        for place in wish.from.union(&wish.to) {
            let path = target.present_path(place)?;
            is_inside_a_claim |= is_claimed(&path.parent());
            if is_claimed(&path) {
                claimed.insert(place.clone());
            }
        }
        // A claimed directory that moves as a whole stays sound.
        let moves_whole = wish.is_dir() && !wish.from.is_empty() && !wish.to.is_empty() && !is_inside_a_claim;
        if claimed.is_empty() || moves_whole {
            continue;
        }
        wish.to = if wish.is_dir() { wish.from.clone() } else { &(&wish.to - &claimed) | &(&wish.from & &claimed) };
        if let Some(present) = &wish.present
            && !wish.from.is_disjoint(&claimed)
        {
            wish.body = present.clone().into();
        }
    }
    wishes.retain(|_, wish| wish.changes_anything());
    target.wishes = wishes;
    Ok(())
}

/// Turns edits by path into wishes by node.
pub(super) struct Editor<'a, 'h> {
    target: &'a mut Target<'h>,
    /// The directories that are to be made.
    new_dirs: HashMap<Place, HistoryNode>,
}

impl<'a, 'h> Editor<'a, 'h> {
    pub(super) fn new(target: &'a mut Target<'h>) -> Self {
        let mut new_dirs = HashMap::new();
        for (&node, wish) in target.wishes.iter().filter(|(_, wish)| wish.is_dir() && wish.present.is_none()) {
            new_dirs.extend(wish.to.iter().map(|place| (place.clone(), node)));
        }
        Self { target, new_dirs }
    }

    /// Adds the edits of one whole, as a group.
    pub(super) fn add(&mut self, edits: Vec<Edit>) -> Result<()> {
        let mut group = Vec::new();
        for edit in edits.into_iter().filter(|edit| !edit.path.is_root()) {
            let body = match edit.wanted {
                Wanted::Absent => {
                    self.remove(&edit.path, &mut group)?;
                    continue;
                }
                Wanted::Version(version) => WantedBody::from(version),
                Wanted::Bytes { bytes, mode } => {
                    let old = self.target.history.index.entry_at(&edit.path, self.target.now)?;
                    let mut version = old.filter(|old| old.state.kind == Kind::File).unwrap_or_else(|| new(Kind::File));
                    version.state.mode = mode;
                    WantedBody { version, bytes: Some(bytes.into()) }
                }
            };
            self.put(&edit.path, body, &mut group)?;
        }
        self.target.groups.push(group);
        Ok(())
    }

    fn remove(&mut self, path: &RelPath, group: &mut Vec<HistoryNode>) -> Result<()> {
        let Some(dir) = self.target.history.index.node_at(&path.parent(), self.target.now)? else { return Ok(()) };
        let place = Place { dir, name: path.name().to_vec() };
        if let Some(node) = self.target.occupant(&place)? {
            self.target.wish_mut(node)?.to.remove(&place);
            group.push(node);
        }
        Ok(())
    }

    fn put(&mut self, path: &RelPath, mut body: WantedBody, group: &mut Vec<HistoryNode>) -> Result<()> {
        let history = self.target.history;
        let place = Place { dir: self.dir(&path.parent(), group)?, name: path.name().to_vec() };
        if body.version.node == HistoryNode::default() {
            self.inherit(place.dir, &mut body.version.state)?;
        }
        if let Some(node) = self.target.occupant(&place)? {
            let wish = self.target.wish_mut(node)?;
            let holds_it = match &wish.present {
                Some(present) => body.has_content_of(history, present)?,
                None => false,
            };
            if wish.is_dir() == body.version.is_dir() && (holds_it || wish.from.len() == 1) {
                wish.to.insert(place);
                group.push(node);
                return wish.set_body(history, body);
            }
            wish.to.remove(&place);
        }
        if !body.version.is_dir() {
            group.push(self.target.invent(place, body));
        } else if !self.new_dirs.contains_key(&place) {
            self.make_dir(place, body, group);
        }
        Ok(())
    }

    /// The directory at a present path, which is made if need be.
    fn dir(&mut self, path: &RelPath, group: &mut Vec<HistoryNode>) -> Result<HistoryNode> {
        let index = &self.target.history.index;
        let mut dir = ROOT;
        for name in path.names() {
            let place = Place { dir, name: name.to_vec() };
            let present = self.target.occupant(&place)?.map(|node| index.entry(node, self.target.now)).transpose()?;
            dir = match (present.filter(NodeVersion::is_dir), self.new_dirs.get(&place)) {
                (Some(present), _) => present.node,
                (None, Some(&node)) => node,
                (None, None) => {
                    let mut version = new(Kind::Dir);
                    self.inherit(dir, &mut version.state)?;
                    self.make_dir(place, version.into(), group)
                }
            };
        }
        Ok(dir)
    }

    /// Gives a new node what it would get if it were made in `dir`. What root makes goes to the directory's owner,
    /// who could not work on otherwise.
    fn inherit(&self, dir: HistoryNode, state: &mut NodeState) -> Result<()> {
        const SET_GROUP_ID: u32 = 0o2000;
        let dir = match self.target.wishes.get(&dir) {
            Some(wish) => wish.body.version.state.clone(),
            None => self.target.history.index.entry(dir, self.target.now)?.state,
        };
        if state.uid == 0 && dir.uid != 0 {
            state.uid = dir.uid;
            state.gid = dir.gid;
        }
        if dir.mode & SET_GROUP_ID != 0 {
            state.gid = dir.gid;
            if state.kind == Kind::Dir {
                state.mode |= SET_GROUP_ID;
            }
        }
        let Some(default) = dir.xattrs.get(acl::DEFAULT).filter(|_| state.kind != Kind::Symlink) else { return Ok(()) };
        state.mode = acl::inherited_mode(default, state.mode);
        state.xattrs.insert(acl::ACCESS.into(), default.clone());
        if state.kind == Kind::Dir {
            state.xattrs.insert(acl::DEFAULT.into(), default.clone());
        }
        Ok(())
    }

    fn make_dir(&mut self, place: Place, body: WantedBody, group: &mut Vec<HistoryNode>) -> HistoryNode {
        let node = self.target.invent(place.clone(), body);
        self.new_dirs.insert(place, node);
        group.push(node);
        node
    }
}

/// A node that no history has, and that belongs to whoever reverts.
pub(super) fn new(kind: Kind) -> NodeVersion {
    let mut state = NodeState::new(kind, 0o755, Seq::ZERO);
    state.uid = rustix::process::geteuid().as_raw();
    state.gid = rustix::process::getegid().as_raw();
    state.mtime = Time::now();
    NodeVersion { node: HistoryNode::default(), state }
}
