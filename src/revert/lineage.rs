//! Files and directories as their users see them, followed through a stretch of history.
//!
//! A node keeps its identity through renames, but programs also save a file by putting a new node
//! in its place. A lineage is the chain of nodes that a user would call one file.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::selection::{Selection, author, time_at};
use super::target::{Place, Places};
use crate::Result;
use crate::history::History;
use crate::opcode::Seq;
use crate::store::index::{HistoryNode, Link, NodeVersion, ROOT};
use crate::text::lines;

/// In nanoseconds, how long a temporary file may rest before it is renamed over its target.
const TEMPORARY_REST: i64 = 10_000_000_000;
/// Larger files are not compared with their backups.
const MAX_COMPARED: u64 = 64 << 20;

/// A position in [`Lineages::all`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct LineageId(usize);

/// From the opcode `from` on, a lineage is this node at these places.
#[derive(Clone, Debug)]
struct Phase {
    from: Seq,
    node: HistoryNode,
    places: Places,
}

pub(super) struct Lineage {
    /// The phases before `last`, oldest first. What existed from the start has one from seq 0.
    earlier: Vec<Phase>,
    last: Phase,
    pub is_dir: bool,
    /// It began as a new version of one name of a file that has other names too.
    fork: Option<Fork>,
}

#[derive(Clone, Copy)]
struct Fork {
    of: LineageId,
    at: Seq,
}

/// A lineage at one moment.
#[derive(Clone, Debug, Default)]
pub(super) struct Sighting {
    /// Its last version, even if it has been deleted. `None` before it was first made.
    pub version: Option<NodeVersion>,
    pub places: Places,
}

impl Sighting {
    /// Its version, if it exists.
    pub(super) fn living(&self) -> Option<&NodeVersion> {
        self.version.as_ref().filter(|version| version.node == ROOT || !self.places.is_empty())
    }
}

/// A lineage before and after selected opcodes, with no other change to it in between.
#[derive(Clone, Debug)]
pub(super) struct Episode {
    pub first: Seq,
    pub last: Seq,
    pub before: Sighting,
    pub after: Sighting,
}

impl Lineage {
    fn phases(&self) -> impl DoubleEndedIterator<Item = &Phase> {
        self.earlier.iter().chain([&self.last])
    }

    /// The node that stands for it now.
    pub(super) fn node(&self) -> HistoryNode {
        self.last.node
    }

    /// Whether it has given its node to another lineage, as a temporary file does.
    fn is_spent(&self, lineages: &Lineages<'_>) -> bool {
        lineages.current.get(&self.node()).is_some_and(|id| !std::ptr::eq(&lineages.all[id.0], self))
    }

    /// The phase to change for the opcode `seq`.
    fn phase_from(&mut self, seq: Seq) -> &mut Phase {
        if self.last.from != seq {
            self.earlier.push(self.last.clone());
            self.last.from = seq;
        }
        &mut self.last
    }

    fn is_from_the_start(&self) -> bool {
        self.phases().next().is_some_and(|first| first.from == Seq::ZERO)
    }

    /// Whether it has been saved before, and now goes from `f` to something like `f~`.
    fn is_put_aside_as(&self, aside: &Place) -> bool {
        let [_, .., left] = &self.earlier[..] else { return false };
        left.places.iter().any(|place| place.dir == aside.dir && aside.name.starts_with(&place.name))
    }

    /// Whether its last change took it from `place`.
    fn has_just_left(&self, place: &Place) -> bool {
        self.earlier.last().is_some_and(|phase| phase.places.contains(place)) && !self.last.places.contains(place)
    }
}

/// The last lineage to have left a place.
#[derive(Clone, Copy)]
struct Departure {
    lineage: LineageId,
    seq: Seq,
}

/// The names that one opcode took away and gave.
#[derive(Default)]
struct Renaming {
    lost: Vec<Link>,
    gained: Vec<Link>,
}

/// Every lineage that a selection has touched, and every one whose names have changed since.
/// Until [`Self::successors`] is applied, a directory in a place is the first node of its lineage.
pub(super) struct Lineages<'a> {
    history: &'a History,
    selection: &'a Selection,
    all: Vec<Lineage>,
    current: HashMap<HistoryNode, LineageId>,
    departures: HashMap<Place, Departure>,
    /// When each node got a new version, oldest first.
    versions: HashMap<HistoryNode, Vec<Seq>>,
}

impl<'a> Lineages<'a> {
    pub(super) fn follow(history: &'a History, selection: &'a Selection, now: Seq) -> Result<Self> {
        let since = selection.since().min(now);
        let mut this = Self {
            history,
            selection,
            all: Vec::new(),
            current: HashMap::new(),
            departures: HashMap::new(),
            versions: HashMap::new(),
        };
        for change in history.index.node_changes(since, now)? {
            this.versions.entry(change.node).or_default().push(change.seq);
            if selection.ops.contains(&change.seq) {
                this.existing(change.node, since)?;
            }
        }
        let mut renamings: BTreeMap<Seq, Renaming> = BTreeMap::new();
        for link in history.index.links_changed(since, now)? {
            if link.born > since {
                renamings.entry(link.born).or_default().gained.push(link.clone());
            }
            if link.died <= now {
                renamings.entry(link.died).or_default().lost.push(link);
            }
        }
        for (seq, renaming) in renamings {
            for link in &renaming.lost {
                this.lose(link, seq)?;
            }
            for link in &renaming.gained {
                this.gain(link, seq)?;
            }
        }
        Ok(this)
    }

    /// A temporary file that has become a version of another is left out.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Lineage> {
        self.all.iter().filter(|lineage| !lineage.is_spent(self))
    }

    /// For each node of a directory's lineage, the one that stands for it now.
    pub(super) fn successors(&self) -> HashMap<HistoryNode, HistoryNode> {
        let mut successors = HashMap::new();
        for lineage in self.all.iter().filter(|lineage| lineage.is_dir) {
            for phase in lineage.phases().filter(|phase| phase.node != lineage.node()) {
                successors.insert(phase.node, lineage.node());
            }
        }
        successors
    }

    /// What the selected opcodes did to a lineage, oldest first.
    pub(super) fn episodes(&self, lineage: &Lineage) -> Result<Vec<Episode>> {
        let mut bounds: Vec<(Seq, Seq)> = Vec::new();
        let mut is_open = false;
        for seq in self.ops_on(lineage) {
            let is_selected = self.selection.ops.contains(&seq);
            match bounds.last_mut() {
                Some((_, last)) if is_open && is_selected => *last = seq,
                _ if is_selected => bounds.push((seq, seq)),
                _ => {}
            }
            is_open = is_selected;
        }
        let mut episodes = Vec::new();
        for (first, last) in bounds {
            let before = self.sighting(lineage, first.previous())?;
            episodes.push(Episode { first, last, before, after: self.sighting(lineage, last)? });
        }
        Ok(episodes)
    }

    /// What the selected opcodes did to the file that someone else has made `lineage` from.
    pub(super) fn inherited_episodes(&self, lineage: &Lineage) -> Result<Vec<Episode>> {
        let Some(fork) = lineage.fork.filter(|fork| !self.selection.ops.contains(&fork.at)) else {
            return Ok(Vec::new());
        };
        let mut episodes = self.episodes(&self.all[fork.of.0])?;
        episodes.retain(|episode| episode.last < fork.at);
        Ok(episodes)
    }

    /// Every opcode that changed a lineage, oldest first.
    pub(super) fn ops_on(&self, lineage: &Lineage) -> Vec<Seq> {
        let mut ops = Vec::new();
        let mut until = Seq::MAX;
        for phase in lineage.phases().rev() {
            if phase.from != Seq::ZERO {
                ops.push(phase.from);
            }
            let versions = self.versions.get(&phase.node).map_or(&[][..], Vec::as_slice);
            let start = versions.partition_point(|&seq| seq <= phase.from);
            ops.extend(versions[start..].iter().take_while(|&&seq| seq < until));
            until = phase.from;
        }
        ops.sort();
        ops
    }

    pub(super) fn sighting(&self, lineage: &Lineage, seq: Seq) -> Result<Sighting> {
        let Some(phase) = lineage.phases().rfind(|phase| phase.from <= seq) else { return Ok(Sighting::default()) };
        Ok(Sighting { version: Some(self.history.index.entry(phase.node, seq)?), places: phase.places.clone() })
    }

    fn place(&self, link: &Link) -> Place {
        let first = self.current.get(&link.parent).and_then(|id| self.all[id.0].phases().next());
        Place { dir: first.map_or(link.parent, |phase| phase.node), name: link.name.clone() }
    }

    fn add(&mut self, phase: Phase, is_dir: bool) -> LineageId {
        let id = LineageId(self.all.len());
        self.current.insert(phase.node, id);
        self.all.push(Lineage { earlier: Vec::new(), last: phase, is_dir, fork: None });
        id
    }

    /// The lineage of a node, unless that is made only after `seq`.
    fn existing(&mut self, node: HistoryNode, seq: Seq) -> Result<Option<LineageId>> {
        if let Some(&id) = self.current.get(&node) {
            return Ok(Some(id));
        }
        let links = self.history.index.links_to(node, seq)?;
        if links.is_empty() && node != ROOT {
            return Ok(None);
        }
        let places = links.iter().map(|link| self.place(link)).collect();
        let is_dir = self.history.index.entry(node, seq)?.is_dir();
        Ok(Some(self.add(Phase { from: Seq::ZERO, node, places }, is_dir)))
    }

    fn lose(&mut self, link: &Link, seq: Seq) -> Result<()> {
        let Some(lineage) = self.existing(link.node, seq.previous())? else { return Ok(()) };
        let place = self.place(link);
        self.all[lineage.0].phase_from(seq).places.remove(&place);
        self.departures.insert(place, Departure { lineage, seq });
        Ok(())
    }

    fn gain(&mut self, link: &Link, seq: Seq) -> Result<()> {
        let place = self.place(link);
        let own = self.existing(link.node, seq.previous())?;
        let departure = self.departures.remove(&place).filter(|departure| Some(departure.lineage) != own);
        if let Some(departure) = departure {
            let is_new = match own {
                Some(own) => !self.all[own.0].is_put_aside_as(&place) && self.is_temporary(own, seq)?,
                None => true,
            };
            if is_new && self.carries_on(link, &place, departure)? {
                self.hand_over(link, place, departure.lineage, own);
                return Ok(());
            }
            if let Some(own) = own.filter(|_| is_new && departure.seq == seq) {
                self.all[own.0].fork = Some(Fork { of: departure.lineage, at: seq });
            }
        }
        if let Some(own) = own {
            self.all[own.0].phase_from(seq).places.insert(place);
        } else {
            let is_dir = self.history.index.entry(link.node, seq)?.is_dir();
            self.add(Phase { from: seq, node: link.node, places: Places::from([place]) }, is_dir);
        }
        Ok(())
    }

    /// Makes the node of `link` the next version of `heir`.
    fn hand_over(&mut self, link: &Link, place: Place, heir: LineageId, temporary: Option<LineageId>) {
        // The next file under the temporary name has nothing to do with this one.
        if let Some(phase) = temporary.and_then(|temporary| self.all[temporary.0].earlier.last()) {
            for place in &phase.places {
                self.departures.remove(place);
            }
        }
        let lineage = &mut self.all[heir.0];
        // It never left its place. What was put aside is a backup, and a file of its own.
        if !lineage.last.places.is_empty()
            && let Some(before) = lineage.earlier.pop()
        {
            let backup = std::mem::replace(&mut lineage.last, before);
            self.add(backup, false);
        }
        let phase = self.all[heir.0].phase_from(link.born);
        phase.node = link.node;
        phase.places = Places::from([place]);
        self.current.insert(link.node, heir);
    }

    /// Whether a file that `seq` renames was made just for that, by whoever renames it.
    fn is_temporary(&self, id: LineageId, seq: Seq) -> Result<bool> {
        let lineage = &self.all[id.0];
        let Some(made) = lineage.earlier.last() else { return Ok(false) };
        let is_first_name = lineage.earlier.iter().all(|phase| phase.places.is_empty() || phase.places == made.places);
        if lineage.is_dir || lineage.is_from_the_start() || !is_first_name || !lineage.last.places.is_empty() {
            return Ok(false);
        }
        let is_selected = |seq: &Seq| self.selection.ops.contains(seq);
        let mut ops = self.ops_on(lineage);
        ops.retain(|&op| op >= made.from && op < seq);
        if ops.iter().any(|op| is_selected(op) != is_selected(&seq)) {
            return Ok(false);
        }
        let written = ops.last().copied().unwrap_or(made.from);
        let rest = time_at(self.history, seq)?.saturating_sub(time_at(self.history, written)?);
        Ok(rest <= TEMPORARY_REST && author(self.history, made.from)?.run == author(self.history, seq)?.run)
    }

    /// Whether a new node at `place` is the next version of what was there last.
    fn carries_on(&self, link: &Link, place: &Place, departure: Departure) -> Result<bool> {
        let lineage = &self.all[departure.lineage.0];
        let new = self.history.index.entry(link.node, link.born)?;
        if lineage.is_dir != new.is_dir() || lineage.is_spent(self) {
            return Ok(false);
        }
        if lineage.last.places.is_empty() {
            if lineage.has_just_left(place) || lineage.is_dir {
                return Ok(lineage.has_just_left(place));
            }
            // It was deleted under another name, and has been brought back under this one.
            let left = self.sighting(lineage, departure.seq.previous())?;
            return match &left.version {
                Some(left) => self.history.same_content(left, &new),
                None => Ok(false),
            };
        }
        // An editor renames `f` to something like `f~`, and writes a new `f`.
        let is_backup = |aside: &Place| aside.name.windows(place.name.len()).any(|part| part == place.name);
        let was_only_name = lineage.earlier.last().is_some_and(|phase| phase.places.len() == 1);
        let is_aside = lineage.last.from == departure.seq && was_only_name && lineage.last.places.iter().all(is_backup);
        if lineage.is_dir || !is_aside {
            return Ok(false);
        }
        let mover = author(self.history, departure.seq)?;
        let maker = author(self.history, link.born)?;
        if mover.pid != 0 && mover == maker {
            return Ok(true);
        }
        // A script does the same with two programs, but so does one that starts a new log.
        let is_one_hand = mover.run == maker.run
            && self.selection.ops.contains(&departure.seq) == self.selection.ops.contains(&link.born);
        Ok(is_one_hand && self.is_made_from(link.node, &self.history.index.entry(lineage.node(), departure.seq)?)?)
    }

    /// Whether `node` has come to hold most of the lines of `old`.
    fn is_made_from(&self, node: HistoryNode, old: &NodeVersion) -> Result<bool> {
        let new = self.history.index.entry(node, self.history.seq)?;
        if self.history.check_not_thinned(old).is_err() || self.history.check_not_thinned(&new).is_err() {
            return Ok(false);
        }
        let Some(old) = self.history.content(old, MAX_COMPARED)? else { return Ok(false) };
        let Some(new) = self.history.content(&new, MAX_COMPARED)? else { return Ok(false) };
        let old: HashSet<&[u8]> = lines::split(&old).into_iter().collect();
        let new: HashSet<&[u8]> = lines::split(&new).into_iter().collect();
        Ok(old.intersection(&new).count() * 2 > old.len())
    }
}
