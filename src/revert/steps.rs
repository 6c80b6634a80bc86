//! Orders the changes that lead from the present tree to a resolved target.
//!
//! Names are given before names are taken away, a node that moves is renamed, and each step has
//! the paths that are right when its turn comes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::target::{Place, Places, Target, WantedBody, Wish};
use crate::opcode::RelPath;
use crate::store::index::{HistoryNode, NodeVersion, ROOT};
use crate::{Error, Result};

/// One change to `path`. An `old` version is what has to be there still.
#[derive(Debug)]
pub(super) struct Step {
    pub path: RelPath,
    pub change: StepChange,
    /// Whether later steps make sense only if this one succeeds.
    pub is_vital: bool,
}

#[derive(Debug)]
pub(super) enum StepChange {
    Create {
        body: WantedBody,
    },
    /// A new node in the place of a file or symlink.
    Replace {
        old: NodeVersion,
        body: WantedBody,
    },
    /// New content for the same node.
    Rewrite {
        old: NodeVersion,
        body: WantedBody,
    },
    Link {
        existing: RelPath,
        old: Option<NodeVersion>,
    },
    Move {
        from: RelPath,
        moved: NodeVersion,
        old: Option<NodeVersion>,
    },
    Exchange {
        with: RelPath,
    },
    Metadata {
        body: WantedBody,
    },
    Remove {
        old: NodeVersion,
    },
}

/// When files that are to go are removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Removals {
    Last,
    /// To make room on the disk. History has them.
    First,
}

pub(super) fn steps(target: &Target<'_>, removals: Removals) -> Result<Vec<Step>> {
    let mut sequencer = Sequencer::new(target);
    let grouped: BTreeSet<HistoryNode> = target.groups.iter().flatten().copied().collect();
    let mut dirs = Vec::new();
    let mut files = Vec::new();
    for (&node, wish) in &target.wishes {
        let Some(place) = wish.to.first() else {
            if removals == Removals::First && !wish.is_dir() && !grouped.contains(&node) {
                sequencer.leave(node)?;
            }
            continue;
        };
        if wish.is_dir() {
            dirs.push((target.wanted_path(place)?, node));
        } else if !grouped.contains(&node) {
            // Oldest first, so that even a revert that is interrupted leaves their times in order.
            files.push((wish.body.version.state.mtime, target.wanted_path(place)?, node));
        }
    }
    dirs.sort();
    files.sort();
    sequencer.complete(dirs.iter().map(|dir| dir.1).chain(files.iter().map(|file| file.2)).collect())?;

    let ungrouped_steps = sequencer.steps.len();
    for node in target.groups.iter().flatten() {
        if target.wishes.get(node).is_some_and(|wish| !wish.is_dir()) {
            sequencer.complete(vec![*node])?;
            sequencer.leave(*node)?;
        }
    }
    for step in &mut sequencer.steps[ungrouped_steps..] {
        step.is_vital = true;
    }

    sequencer.remove_the_rest()?;
    // Last and deepest first, because a directory's mode may forbid filling it.
    let root = target.wishes.contains_key(&ROOT).then_some((RelPath::ROOT, ROOT));
    for (path, node) in dirs.into_iter().rev().chain(root) {
        let wish = sequencer.wish(node)?;
        if wish.present.is_none() || wish.changes_metadata() {
            sequencer.steps.push(Step {
                path,
                change: StepChange::Metadata { body: wish.body.clone() },
                is_vital: false,
            });
        }
    }
    Ok(sequencer.steps)
}

/// Plays the steps through as it writes them down.
struct Sequencer<'a> {
    target: &'a Target<'a>,
    /// Where each node with a wish is after the steps so far.
    places: HashMap<HistoryNode, Places>,
    occupants: BTreeMap<Place, HistoryNode>,
    /// The places that some node is to have.
    wanted: BTreeSet<&'a Place>,
    /// The nodes that have their content and metadata.
    filled: BTreeSet<HistoryNode>,
    steps: Vec<Step>,
}

fn unsound() -> Error {
    Error::new("the changes cannot be put in order, so nothing was changed").hint("try fewer paths at a time")
}

impl<'a> Sequencer<'a> {
    fn new(target: &'a Target<'a>) -> Self {
        let mut this = Self {
            target,
            places: HashMap::new(),
            occupants: BTreeMap::new(),
            wanted: target.wishes.values().flat_map(|wish| &wish.to).collect(),
            filled: BTreeSet::new(),
            steps: Vec::new(),
        };
        for (&node, wish) in &target.wishes {
            this.places.insert(node, Places::new());
            for place in &wish.from {
                this.occupy(place, node);
            }
        }
        this
    }

    fn wish(&self, node: HistoryNode) -> Result<&'a Wish> {
        self.target.wishes.get(&node).ok_or_else(unsound)
    }

    fn old(&self, node: HistoryNode) -> Result<NodeVersion> {
        self.wish(node)?.present.clone().ok_or_else(unsound)
    }

    fn places_of(&self, node: HistoryNode) -> Places {
        self.places.get(&node).cloned().unwrap_or_default()
    }

    fn occupy(&mut self, place: &Place, node: HistoryNode) {
        self.vacate(place);
        self.occupants.insert(place.clone(), node);
        self.places.entry(node).or_default().insert(place.clone());
    }

    fn vacate(&mut self, place: &Place) {
        if let Some(node) = self.occupants.remove(place) {
            self.places.entry(node).or_default().remove(place);
        }
    }

    fn locate(&self, dir: HistoryNode) -> Result<Place> {
        match self.places.get(&dir) {
            Some(places) => places.first().cloned().ok_or_else(unsound),
            None => self.target.last_place(dir),
        }
    }

    fn path(&self, place: &Place) -> Result<RelPath> {
        Target::path_by(place, |dir| self.locate(dir))?.ok_or_else(unsound)
    }

    fn lies_in(&self, place: &Place, node: HistoryNode) -> Result<bool> {
        let mut dir = place.dir;
        while dir != ROOT && dir != node {
            dir = self.locate(dir)?.dir;
        }
        Ok(dir == node)
    }

    fn push(&mut self, place: &Place, change: StepChange) -> Result<()> {
        let is_vital = match &change {
            StepChange::Create { body } => body.version.is_dir(),
            StepChange::Move { .. } | StepChange::Exchange { .. } => true,
            _ => false,
        };
        self.steps.push(Step { path: self.path(place)?, change, is_vital });
        Ok(())
    }

    /// The places that a node has yet to reach.
    fn missing(&self, node: HistoryNode) -> Result<Places> {
        Ok(&self.wish(node)?.to - &self.places_of(node))
    }

    /// The places that a node has yet to leave.
    fn surplus(&self, node: HistoryNode) -> Result<Places> {
        Ok(&self.places_of(node) - &self.wish(node)?.to)
    }

    /// Brings nodes to all their places, each as soon as these are free.
    fn complete(&mut self, mut waiting: Vec<HistoryNode>) -> Result<()> {
        while let Some(&first) = waiting.first() {
            let done = self.steps.len();
            let mut blocked = Vec::new();
            for node in waiting {
                for place in self.missing(node)? {
                    self.try_to_arrive(node, &place)?;
                }
                if self.missing(node)?.is_empty() {
                    self.fill(node)?;
                } else {
                    blocked.push(node);
                }
            }
            if self.steps.len() == done && blocked.first() == Some(&first) {
                self.break_deadlock(first)?;
            }
            waiting = blocked;
        }
        Ok(())
    }

    fn try_to_arrive(&mut self, node: HistoryNode, place: &Place) -> Result<()> {
        let wish = self.wish(node)?;
        let is_dir_missing = place.dir != ROOT && self.places.get(&place.dir).is_some_and(Places::is_empty);
        if is_dir_missing || (wish.is_dir() && self.lies_in(place, node)?) {
            return Ok(());
        }
        let mut old = None;
        if let Some(&occupant) = self.occupants.get(place) {
            if !self.can_go(occupant)? {
                return Ok(());
            }
            if wish.is_dir() || self.wish(occupant)?.is_dir() {
                self.remove(place)?;
            } else {
                old = Some(self.old(occupant)?);
            }
        }
        if let Some(from) = self.surplus(node)?.first() {
            self.push(place, StepChange::Move { from: self.path(from)?, moved: self.old(node)?, old })?;
            self.vacate(from);
        } else if let Some(existing) = self.places_of(node).first() {
            self.push(place, StepChange::Link { existing: self.path(existing)?, old })?;
        } else {
            let body = wish.body.clone();
            let change = match old {
                Some(old) => StepChange::Replace { old, body },
                None => StepChange::Create { body },
            };
            self.push(place, change)?;
            self.filled.insert(node);
        }
        self.occupy(place, node);
        Ok(())
    }

    /// Whether a node that is in the way can lose that name now.
    fn can_go(&self, node: HistoryNode) -> Result<bool> {
        let mut stack = vec![node];
        while let Some(node) = stack.pop() {
            if !self.missing(node)?.is_empty() {
                return Ok(false);
            }
            stack.extend(self.inside(node).map(|(_, &child)| child));
        }
        Ok(true)
    }

    fn inside(&self, dir: HistoryNode) -> impl Iterator<Item = (&Place, &HistoryNode)> {
        self.occupants.range(Place { dir, name: Vec::new() }..).take_while(move |(place, _)| place.dir == dir)
    }

    /// `node` waits for a place whose occupant waits too.
    fn break_deadlock(&mut self, node: HistoryNode) -> Result<()> {
        let place = self.missing(node)?.pop_first().ok_or_else(unsound)?;
        let occupant = *self.occupants.get(&place).ok_or_else(unsound)?;
        if let Some(own) = self.surplus(node)?.intersection(&self.missing(occupant)?).next()
            && !self.lies_in(own, occupant)?
            && !self.lies_in(&place, node)?
        {
            self.push(&place, StepChange::Exchange { with: self.path(own)? })?;
            self.occupy(&place, node);
            self.occupy(own, occupant);
            return Ok(());
        }
        let aside =
            Place { dir: place.dir, name: format!(".everfs-aside-{occupant}-{}", self.steps.len()).into_bytes() };
        self.push(&aside, StepChange::Move { from: self.path(&place)?, moved: self.old(occupant)?, old: None })?;
        self.vacate(&place);
        self.occupy(&aside, occupant);
        Ok(())
    }

    /// Gives a file that has reached its places its content and metadata.
    fn fill(&mut self, node: HistoryNode) -> Result<()> {
        let wish = self.wish(node)?;
        let Some(first) = wish.to.first().filter(|_| !wish.is_dir()) else { return Ok(()) };
        if !self.filled.insert(node) {
            return Ok(());
        }
        let body = wish.body.clone();
        let old = self.old(node)?;
        if !wish.rewrites() {
            return if wish.changes_metadata() { self.push(first, StepChange::Metadata { body }) } else { Ok(()) };
        }
        if wish.to.len() > 1 && old.state.kind == body.kind() && old.state.target.is_empty() {
            return self.push(first, StepChange::Rewrite { old, body });
        }
        // A name that outlived the replacement would make history take the old node and the new for two files.
        for place in self.surplus(node)? {
            if !self.wanted.contains(&place) {
                self.remove(&place)?;
            }
        }
        self.push(first, StepChange::Replace { old: old.clone(), body })?;
        for other in wish.to.iter().skip(1) {
            self.push(other, StepChange::Link { existing: self.path(first)?, old: Some(old.clone()) })?;
        }
        Ok(())
    }

    fn leave(&mut self, node: HistoryNode) -> Result<()> {
        for place in self.surplus(node)? {
            self.remove(&place)?;
        }
        Ok(())
    }

    /// Removes what is at a place, deepest first.
    fn remove(&mut self, place: &Place) -> Result<()> {
        let mut doomed = Vec::new();
        let mut stack = vec![place.clone()];
        while let Some(place) = stack.pop() {
            let Some(&node) = self.occupants.get(&place) else { continue };
            stack.extend(self.inside(node).map(|(inner, _)| inner.clone()));
            doomed.push((place, node));
        }
        for (place, node) in doomed.into_iter().rev() {
            self.push(&place, StepChange::Remove { old: self.old(node)? })?;
            self.vacate(&place);
        }
        Ok(())
    }

    fn remove_the_rest(&mut self) -> Result<()> {
        let mut doomed = BTreeMap::new();
        for &node in self.target.wishes.keys() {
            for place in self.surplus(node)? {
                doomed.insert(self.path(&place)?, place);
            }
        }
        for place in doomed.values().rev() {
            self.remove(place)?;
        }
        Ok(())
    }
}
