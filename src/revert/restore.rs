//! The tree in which some paths are as they were at earlier moments.

use std::collections::{HashMap, HashSet};

use super::ignored::Ignored;
use super::sqlite_logs;
use super::target::{Place, Target};
use crate::beneath::Root;
use crate::history::{History, Tree};
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{HistoryNode, NodeVersion, ROOT};
use crate::{Error, ErrorKind, Result};

/// A path, with all below it, and the moment to which it goes back.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RestoredPath {
    pub top: RelPath,
    pub at: Seq,
}

/// Fails if restoring this path makes no sense.
pub(super) fn check(history: &History, root: &Root, RestoredPath { top, at }: &RestoredPath) -> Result<()> {
    let then = history.index.entry_at(top, *at)?;
    let is_dir = then.or(history.index.entry_at(top, history.seq)?).map(|version| version.is_dir());
    let is_dir_on_disk = root.stat(top).ok().flatten().is_some_and(|stat| stat.kind == Kind::Dir);
    for (moment, when) in [(history.seq, "is ignored"), (*at, "was ignored then")] {
        let mut ignored = Ignored::at(history, moment)?;
        // Of what is neither in history nor on disk, a rule for directories may have been the reason.
        let may_have_been_dir = is_dir.is_none() && root.stat(top).ok().flatten().is_none();
        if ignored.covers(top, is_dir.unwrap_or(is_dir_on_disk))? || (may_have_been_dir && ignored.covers(top, true)?) {
            return Err(Error::of(ErrorKind::Invalid, format!("{top} {when}, so restore leaves it alone"))
                .hint("see .everfsignore; `everfs show` reads what history has"));
        }
    }
    if is_dir.is_none() {
        return Err(Error::of(ErrorKind::NotFound, format!("{top} did not exist at {at}, and does not now"))
            .hint("`everfs log --deleted` lists deleted files"));
    }
    Ok(())
}

/// Wishes that `tops` be as they were at `at`. None of them lies in another.
pub(super) fn restore(target: &mut Target<'_>, tops: &[RelPath], at: Seq) -> Result<()> {
    let history = target.history;
    let mut ignored = [Ignored::at(history, target.now)?, Ignored::at(history, at)?];
    let mut unscanned = Ignored::at_last_scan(history, at)?;
    let mut is_ignored = |path: &RelPath, version: &NodeVersion| -> Result<bool> {
        Ok(ignored[0].covers(path, version.is_dir())? || ignored[1].covers(path, version.is_dir())?)
    };
    let mut then = Tree::new();
    let mut now = Tree::new();
    for top in tops {
        let [earlier, present] = history.differing_trees(top, [at, target.now])?;
        for (path, version) in earlier {
            if !is_ignored(&path, &version)? {
                then.insert(path, version);
            }
        }
        for (path, version) in present {
            let was_unscanned = !then.contains_key(&path) && unscanned.covers(&path, version.is_dir())?;
            if !was_unscanned && !is_ignored(&path, &version)? {
                now.insert(path, version);
            }
        }
    }
    sqlite_logs::finish_commits(history, &mut then, at)?;
    Matcher::new(target, &then, &now, at)?.run()
}

/// Wishes for the whole tree at `at`, in a target whose present is empty.
pub(super) fn replay(target: &mut Target<'_>, at: Seq) -> Result<()> {
    let then = target.history.tree(&RelPath::ROOT, at)?;
    Matcher::new(target, &then, &Tree::new(), at)?.run()
}

/// Finds a present node for each earlier one, so that as little as possible is written.
struct Matcher<'a, 'h> {
    target: &'a mut Target<'h>,
    then: &'a Tree,
    at: Seq,
    then_nodes: HashSet<HistoryNode>,
    /// The present nodes that may be changed.
    present: HashMap<HistoryNode, &'a NodeVersion>,
    /// The present places that may be changed, with what is there.
    places: HashMap<Place, HistoryNode>,
    /// Those of `places` whose occupant stays.
    confirmed: HashSet<Place>,
    /// The node that stands for each earlier one.
    matches: HashMap<HistoryNode, HistoryNode>,
    taken: HashSet<HistoryNode>,
}

impl<'a, 'h> Matcher<'a, 'h> {
    fn new(target: &'a mut Target<'h>, then: &'a Tree, now: &'a Tree, at: Seq) -> Result<Self> {
        let mut places = HashMap::new();
        for (path, version) in now.iter().filter(|(path, _)| !path.is_root()) {
            let dir = match now.get(&path.parent()) {
                Some(dir) => Some(dir.node),
                None => target.history.index.node_at(&path.parent(), target.now)?,
            };
            if let Some(dir) = dir {
                places.insert(Place { dir, name: path.name().to_vec() }, version.node);
            }
        }
        Ok(Self {
            target,
            then,
            at,
            then_nodes: then.values().map(|version| version.node).collect(),
            present: now.values().map(|version| (version.node, version)).collect(),
            places,
            confirmed: HashSet::new(),
            matches: HashMap::new(),
            taken: HashSet::new(),
        })
    }

    fn run(mut self) -> Result<()> {
        let history = self.target.history;
        for (path, version) in self.then {
            if path.is_root() {
                self.target.wish_mut(ROOT)?.set_body(history, version.clone().into())?;
            } else {
                let place = Place { dir: self.dir(&path.parent())?, name: path.name().to_vec() };
                self.put(version, place)?;
            }
        }
        for (place, &node) in &self.places {
            if !self.confirmed.contains(place) {
                self.target.wish_mut(node)?.to.remove(place);
            }
        }
        Ok(())
    }

    /// The node of a directory that was there then. One above the restored paths is made if it has gone.
    fn dir(&mut self, path: &RelPath) -> Result<HistoryNode> {
        if path.is_root() {
            return Ok(ROOT);
        }
        if let Some(&node) = self.then.get(path).and_then(|version| self.matches.get(&version.node)) {
            return Ok(node);
        }
        let index = &self.target.history.index;
        if let Some(present) = index.entry_at(path, self.target.now)?.filter(NodeVersion::is_dir) {
            return Ok(present.node);
        }
        let earlier = index.entry_at(path, self.at)?;
        let earlier = earlier.ok_or_else(|| Error::damaged(format!("the index lacks the directory {path}")))?;
        if let Some(&node) = self.matches.get(&earlier.node) {
            return Ok(node);
        }
        let place = Place { dir: self.dir(&path.parent())?, name: path.name().to_vec() };
        let node = self.target.invent(place, earlier.clone().into());
        self.matches.insert(earlier.node, node);
        Ok(node)
    }

    fn put(&mut self, version: &NodeVersion, place: Place) -> Result<()> {
        let history = self.target.history;
        let node = if let Some(&node) = self.matches.get(&version.node) {
            node
        } else if let Some(present) = self.counterpart(version, &place)? {
            if present != version {
                self.target.wish_mut(present.node)?.set_body(history, version.clone().into())?;
            }
            present.node
        } else {
            self.target.invent(place.clone(), version.clone().into())
        };
        self.matches.insert(version.node, node);
        self.taken.insert(node);
        if self.places.get(&place) == Some(&node) {
            self.confirmed.insert(place);
        } else {
            self.target.wish_mut(node)?.to.insert(place);
        }
        Ok(())
    }

    /// The present node that can become `version`: itself wherever it is now, or what has taken its place.
    fn counterpart(&self, version: &NodeVersion, place: &Place) -> Result<Option<&'a NodeVersion>> {
        let itself = self.present.get(&version.node).copied();
        let successor = self.places.get(place).and_then(|node| self.present.get(node)).copied().filter(|present| {
            let is_free = !self.then_nodes.contains(&present.node) && !self.taken.contains(&present.node);
            is_free && present.is_dir() == version.is_dir()
        });
        // A directory in the way may hold something that is ignored, and so could not be removed.
        let choice = if version.is_dir() { successor.or(itself) } else { itself.or(successor) };
        let Some(present) = choice else { return Ok(None) };
        let history = self.target.history;
        if present == version || present.is_dir() || history.same_content(present, version)? {
            return Ok(Some(present));
        }
        // A hard link from outside the restored paths keeps the newer content.
        let links = history.index.links_to(present.node, self.target.now)?;
        Ok(links.iter().all(|link| self.places.contains_key(&Place::of(link))).then_some(present))
    }
}
