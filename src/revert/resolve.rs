//! Makes a sound tree of a target, whose wishes were each made without regard to the others.
//!
//! Every node needs a directory to be in, a place holds one node, and no directory lies in itself.
//! A wish that cannot be met is dropped, and since that may upset others, the work then starts over.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::compound::Conflict;
use super::selection::author;
use super::target::{Place, Places, Target, Wish};
use crate::beneath::{self, Root};
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, ROOT};
use crate::{Context, Result};

/// Why a wish is not met.
#[derive(Clone, Debug)]
pub(super) enum Obstacle {
    /// Someone else's change, or another program.
    Conflict(Conflict),
    /// Another node has the place, or the directories would form a loop.
    Collision(Conflict),
    /// Something that history does not have is at this path.
    Unrecorded(RelPath),
    /// This path is ignored now.
    Ignored(RelPath),
}

/// Finds what, outside the tree, stands in the way of one wish.
pub(super) type Check<'a> = &'a dyn Fn(&Target<'_>, &Wish) -> Result<Option<Obstacle>>;

/// What becomes of a node that has the place which another is to get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupants {
    Stay,
    Go,
}

pub(super) struct Resolved<'h> {
    pub target: Target<'h>,
    pub obstacles: Vec<Obstacle>,
    /// Directories that were to go, and stay because they hold something that is not recorded.
    pub kept: Vec<RelPath>,
}

pub(super) struct Resolver<'a, 'h> {
    /// The wishes that have not been dropped.
    wished: Target<'h>,
    /// Without it, only what history has is considered.
    root: Option<&'a Root>,
    occupants: Occupants,
    dropped: BTreeSet<HistoryNode>,
    evicted: BTreeSet<Place>,
    obstacles: Vec<Obstacle>,
    /// Whether the wishes have changed since the round began.
    is_upset: bool,
}

impl<'a, 'h> Resolver<'a, 'h> {
    pub(super) fn new(wished: Target<'h>, root: Option<&'a Root>, occupants: Occupants) -> Self {
        Self {
            wished,
            root,
            occupants,
            dropped: BTreeSet::new(),
            evicted: BTreeSet::new(),
            obstacles: Vec::new(),
            is_upset: false,
        }
    }

    /// Leaves a node as it is, with all that belongs to it.
    pub(super) fn drop_wish(&mut self, node: HistoryNode, obstacle: Option<Obstacle>) {
        self.is_upset = true;
        if self.dropped.contains(&node) {
            return;
        }
        if let Some(obstacle) = obstacle {
            self.obstacles.push(obstacle);
        }
        let group = self.wished.groups.iter().find(|group| group.contains(&node));
        for member in group.cloned().unwrap_or_else(|| vec![node]) {
            self.wished.wishes.remove(&member);
            self.dropped.insert(member);
        }
    }

    pub(super) fn resolve(mut self, check: Check<'_>) -> Result<Resolved<'h>> {
        loop {
            self.is_upset = false;
            let mut target = self.wished.clone();
            self.drop_orphans()?;
            if self.is_upset {
                continue;
            }
            for (&node, wish) in target.wishes.iter().filter(|(_, wish)| wish.changes_anything()) {
                if let Some(obstacle) = check(&target, wish)? {
                    self.drop_wish(node, Some(obstacle));
                }
            }
            if self.is_upset {
                continue;
            }
            let kept = self.provide_directories(&mut target)?;
            self.find_loops(&target)?;
            if !self.is_upset {
                self.find_collisions(&target)?;
            }
            if !self.is_upset {
                target.wishes.retain(|_, wish| wish.changes_anything());
                return Ok(Resolved { target, obstacles: self.obstacles, kept });
            }
        }
    }

    /// Drops what was to go into a directory that is not coming back.
    fn drop_orphans(&mut self) -> Result<()> {
        let mut orphans = Vec::new();
        for (&node, wish) in &self.wished.wishes {
            for place in wish.arrivals() {
                let mut dir = place.dir;
                let mut passed = BTreeSet::new();
                while !self.wished.exists(dir)? && passed.insert(dir) {
                    if self.dropped.contains(&dir) {
                        orphans.push(node);
                        break;
                    }
                    dir = self.wished.wanted_place(dir)?.dir;
                }
            }
        }
        for node in orphans {
            self.drop_wish(node, None);
        }
        Ok(())
    }

    /// Keeps or brings back each directory that is to hold something. Returns those kept for what is not recorded.
    fn provide_directories(&self, target: &mut Target<'_>) -> Result<Vec<RelPath>> {
        let mut needed = Vec::new();
        let mut kept = Vec::new();
        for (&node, wish) in &target.wishes {
            needed.extend(wish.to.iter().map(|place| place.dir));
            if !wish.is_dir() || !wish.is_removal() {
                continue;
            }
            let children = target.history.index.children(node, target.now)?;
            let path = target.shown_path(node)?;
            let recorded: BTreeSet<&[u8]> = children.iter().map(|child| child.name.as_slice()).collect();
            if self.names_on_disk(&path)?.iter().any(|name| !recorded.contains(name.as_slice())) {
                needed.push(node);
                kept.push(path);
            }
            for child in &children {
                if target.staying_at(&Place::of(child))?.is_some() {
                    needed.push(node);
                    break;
                }
            }
        }
        while let Some(dir) = needed.pop() {
            let is_there = match target.wishes.get(&dir) {
                Some(wish) => !wish.to.is_empty(),
                None => target.exists(dir)?,
            };
            if dir != ROOT && !is_there {
                let place = target.last_place(dir)?;
                needed.push(place.dir);
                target.wish_mut(dir)?.to = Places::from([place]);
            }
        }
        kept.sort();
        Ok(kept)
    }

    fn names_on_disk(&self, dir: &RelPath) -> Result<Vec<Vec<u8>>> {
        let Some(root) = self.root else { return Ok(Vec::new()) };
        let listed = beneath::optional(root.list(dir)).context(|| format!("cannot read {dir}"))?;
        Ok(listed.unwrap_or_default().into_keys().collect())
    }

    fn find_loops(&mut self, target: &Target<'_>) -> Result<()> {
        for (&node, wish) in target.wishes.iter().filter(|(_, wish)| wish.is_dir()) {
            let Some(place) = wish.arrivals().next() else { continue };
            let mut dir = place.dir;
            let mut passed = BTreeSet::new();
            while dir != ROOT && dir != node && passed.insert(dir) {
                dir = target.wanted_place(dir)?.dir;
            }
            if dir == node {
                let conflict = Conflict {
                    path: target.shown_path(node)?,
                    reason: "the directory that it came from has been moved into it".into(),
                    who: mover(target, place.dir)?,
                    way_on: None,
                };
                self.drop_wish(node, Some(Obstacle::Collision(conflict)));
                // That may have opened the other loops too.
                return Ok(());
            }
        }
        Ok(())
    }

    fn find_collisions(&mut self, target: &Target<'_>) -> Result<()> {
        let mut arrivals: BTreeMap<&Place, HistoryNode> = BTreeMap::new();
        let mut merged = HashMap::new();
        for (&node, wish) in &target.wishes {
            for place in wish.arrivals() {
                let rival = match target.staying_at(place)? {
                    Some(staying) => Some(staying),
                    None => arrivals.get(place).copied(),
                };
                match rival {
                    Some(rival) if self.stands_in(target, wish, rival)? => {
                        merged.insert(node, rival);
                    }
                    Some(rival) => self.collide(target, node, place, rival)?,
                    None if self.is_unrecorded_at(target, place)? => {
                        self.drop_wish(node, Some(Obstacle::Unrecorded(target.present_path(place)?)));
                    }
                    None => {
                        arrivals.insert(place, node);
                    }
                }
            }
        }
        self.merge(&merged);
        Ok(())
    }

    /// Whether `rival` is as good as the deleted node that `wish` would bring back.
    fn stands_in(&self, target: &Target<'_>, wish: &Wish, rival: HistoryNode) -> Result<bool> {
        let rival = match target.wishes.get(&rival) {
            Some(rival) => rival.body.clone(),
            None => target.as_it_is(rival)?.body,
        };
        let is_comparable = wish.present.is_none() && wish.to.len() == 1 && rival.bytes.is_none();
        Ok(is_comparable && wish.body.has_content_of(target.history, &rival.version)?)
    }

    /// Gives up each deleted node for its stand-in, which gets what it was to hold.
    fn merge(&mut self, stand_ins: &HashMap<HistoryNode, HistoryNode>) {
        if stand_ins.is_empty() {
            return;
        }
        self.is_upset = true;
        self.wished.wishes.retain(|node, _| !stand_ins.contains_key(node));
        let follow = |dir: HistoryNode| stand_ins.get(&dir).copied().unwrap_or(dir);
        for wish in self.wished.wishes.values_mut() {
            wish.to = wish.to.iter().map(|place| Place { dir: follow(place.dir), name: place.name.clone() }).collect();
        }
        for successor in self.wished.successors.values_mut() {
            *successor = follow(*successor);
        }
        self.wished.successors.extend(stand_ins);
    }

    fn is_unrecorded_at(&self, target: &Target<'_>, place: &Place) -> Result<bool> {
        let Some(root) = self.root else { return Ok(false) };
        if !target.exists(place.dir)? || target.occupant(place)?.is_some() {
            return Ok(false);
        }
        let path = target.present_path(place)?;
        Ok(root.stat(&path).context(|| format!("cannot read {path}"))?.is_some())
    }

    fn collide(&mut self, target: &Target<'_>, node: HistoryNode, place: &Place, rival: HistoryNode) -> Result<()> {
        let is_there_now = target.occupant(place)? == Some(rival);
        if self.occupants == Occupants::Go && is_there_now && self.evicted.insert(place.clone()) {
            self.is_upset = true;
            return self.evict(place, rival);
        }
        let conflict = Conflict {
            path: target.present_path(place)?,
            reason: "something else has taken its name".into(),
            who: mover(target, rival)?,
            way_on: Some("move that aside".into()),
        };
        self.drop_wish(node, Some(Obstacle::Collision(conflict)));
        Ok(())
    }

    fn evict(&mut self, place: &Place, node: HistoryNode) -> Result<()> {
        let mut doomed = vec![(place.clone(), node)];
        while let Some((place, node)) = doomed.pop() {
            if !self.dropped.contains(&node) && self.wished.wish_mut(node)?.to.remove(&place) {
                let children = self.wished.history.index.children(node, self.wished.now)?;
                doomed.extend(children.iter().map(|child| (Place::of(child), child.node)));
            }
        }
        Ok(())
    }
}

/// Who gave a node its name.
fn mover(target: &Target<'_>, node: HistoryNode) -> Result<Option<crate::opcode::Process>> {
    let named: Option<Seq> = target.history.index.last_link_to(node, target.now)?.map(|link| link.born);
    named.map(|seq| author(target.history, seq)).transpose()
}
