//! The tree that is left when the selected changes are taken out of the present one.

use std::collections::BTreeSet;

use super::compound::Conflict;
use super::lineage::{Episode, Lineage, Lineages};
use super::merge::Merger;
use super::selection::{Selection, author};
use super::target::{Place, Target};
use crate::Result;
use crate::history::History;
use crate::opcode::{Process, RelPath, Seq, rules};
use crate::store::index::{HistoryNode, ROOT};
use crate::time::Time;

/// In nanoseconds, the most by which a file's times lag behind the clock.
const CLOCK_TICK: i64 = 20_000_000;

/// When each of some paths was made on disk, where the disk says.
pub(super) type Births<'a> = &'a dyn Fn(&[RelPath]) -> Vec<Option<Time>>;

/// A node on which the selection and someone else disagree.
pub(super) struct Clash {
    pub node: HistoryNode,
    pub conflict: Conflict,
}

pub(super) struct TakenBack<'a> {
    /// Where there is a clash, it has the node as before the selection.
    pub target: Target<'a>,
    pub clashes: Vec<Clash>,
    /// Files that the selection changed, and that have left history because they are now ignored.
    pub hidden: Vec<HistoryNode>,
    /// The nodes that the selection brought into history, and that are to go.
    newcomers: Vec<Newcomer>,
}

struct Newcomer {
    node: HistoryNode,
    recorded: Seq,
}

impl<'a> TakenBack<'a> {
    pub(super) fn of(history: &'a History, selection: &Selection, now: Seq) -> Result<Self> {
        let lineages = Lineages::follow(history, selection, now)?;
        let mut target = Target::new(history, now);
        target.successors = lineages.successors();
        let mut this = Self { target, clashes: Vec::new(), hidden: Vec::new(), newcomers: Vec::new() };
        for lineage in lineages.iter() {
            let inherited = lineages.inherited_episodes(lineage)?;
            let episodes = lineages.episodes(lineage)?;
            if !episodes.is_empty() || !inherited.is_empty() {
                let mut others = lineages.ops_on(lineage);
                others.retain(|seq| !selection.ops.contains(seq));
                this.take_back(&lineages, lineage, &inherited, &episodes, others.last().copied())?;
            }
        }
        // Only now is it known where the directories above them are.
        for clash in &mut this.clashes {
            clash.conflict.path = this.target.shown_path(clash.node)?;
        }
        Ok(this)
    }

    fn take_back(
        &mut self,
        lineages: &Lineages<'_>,
        lineage: &Lineage,
        inherited: &[Episode],
        episodes: &[Episode],
        last_other: Option<Seq>,
    ) -> Result<()> {
        let history = self.target.history;
        let node = lineage.node();
        let mut wish = self.target.as_it_is(node)?;
        let now = lineages.sighting(lineage, self.target.now)?;
        let merged = Merger::merge(history, &now, &wish.body.version, inherited, episodes)?;
        let follow = |place: Place| Place { dir: self.target.successor(place.dir), name: place.name };
        wish.to = merged.places.into_iter().map(follow).collect();
        wish.set_body(history, merged.body)?;
        // A deleted directory's wish says how it is to come back, should it be needed.
        let is_deleted_dir = wish.is_dir() && wish.present.is_none();
        if !wish.changes_anything() && !is_deleted_dir {
            return Ok(());
        }
        if let Some(reason) = merged.clash {
            let who = last_other.map(|seq| author(history, seq)).transpose()?;
            if wish.present.is_none() && who.as_ref().is_some_and(|who| who.name == Process::IGNORED) {
                self.hidden.push(node);
            } else {
                let conflict = Conflict { path: RelPath::ROOT, reason: reason.into(), who, way_on: None };
                self.clashes.push(Clash { node, conflict });
            }
        }
        if let Some(first) = episodes.first()
            && wish.is_removal()
            && first.before.living().is_none()
        {
            self.newcomers.push(Newcomer { node, recorded: first.first });
        }
        self.target.wishes.insert(node, wish);
        Ok(())
    }

    /// Leaves out each node that neither is nor is to be at or below one of `paths`.
    pub(super) fn narrow(&mut self, paths: &[RelPath]) -> Result<()> {
        let is_inside = |path: RelPath| paths.iter().any(|top| path.starts_with(top));
        let target = &self.target;
        let mut chosen = BTreeSet::new();
        for (&node, wish) in &target.wishes {
            let mut is_chosen = node == ROOT && is_inside(RelPath::ROOT);
            for place in wish.from.union(&wish.to) {
                is_chosen |= is_inside(target.present_path(place)?) || is_inside(target.wanted_path(place)?);
            }
            if !is_chosen {
                continue;
            }
            chosen.insert(node);
            // It needs the deleted directories above it.
            let mut above: Vec<HistoryNode> = wish.to.iter().map(|place| place.dir).collect();
            while let Some(dir) = above.pop() {
                if !target.exists(dir)? && chosen.insert(dir) {
                    above.push(target.wanted_place(dir)?.dir);
                }
            }
        }
        self.target.wishes.retain(|node, _| chosen.contains(node));
        Ok(())
    }

    /// Spares what was new to history, yet is older than the selection: it was moved in from an
    /// ignored path, and history does not know its way back. Returns the topmost such paths.
    pub(super) fn spare_moved_in(&mut self, selection: &Selection, births: Births<'_>) -> Result<Vec<RelPath>> {
        self.newcomers.retain(|newcomer| self.target.wishes.get(&newcomer.node).is_some_and(|wish| wish.is_removal()));
        let paths: Vec<RelPath> =
            self.newcomers.iter().map(|newcomer| self.target.shown_path(newcomer.node)).collect::<Result<_>>()?;
        let births = births(&paths);
        let history = self.target.history;
        let mut moved_in = BTreeSet::new();
        for (position, (newcomer, path)) in self.newcomers.iter().zip(&paths).enumerate() {
            let Some(op) = history.last_op(newcomer.recorded)? else { continue };
            let Some(stamp) = history.record(op.pos)?.stamp else { continue };
            let made = births.get(position).copied().flatten().unwrap_or(stamp.mtime);
            // Moving it set its ctime. Spans are compared, because the disk's clock may be another.
            let age = stamp.ctime.as_nanos().saturating_sub(made.as_nanos());
            if age.saturating_sub(CLOCK_TICK) > op.time.saturating_sub(selection.began).max(0) {
                moved_in.insert(path.clone());
            }
        }
        // What came along inside a directory shows no sign of having moved.
        for (newcomer, path) in self.newcomers.iter().zip(&paths) {
            if path.prefixes().any(|top| moved_in.contains(&top)) {
                self.target.wishes.remove(&newcomer.node);
            }
        }
        let is_topmost = |path: &&RelPath| !path.parent().prefixes().any(|top| moved_in.contains(&top));
        Ok(moved_in.iter().filter(is_topmost).cloned().collect())
    }

    /// A cache that the selection made is ignored, and stays. Without its tag it would be recorded.
    pub(super) fn spare_tags_of_new_caches(&mut self) {
        let wishes = &self.target.wishes;
        let is_in_new_dir = |place: &Place| wishes.get(&place.dir).is_some_and(|dir| dir.is_removal());
        let is_tag = |place: &Place| rules::TAGS.contains(&&place.name[..]) && is_in_new_dir(place);
        let tags: Vec<HistoryNode> =
            wishes.iter().filter(|(_, wish)| wish.departures().any(is_tag)).map(|(&node, _)| node).collect();
        for tag in tags {
            self.target.wishes.remove(&tag);
        }
    }
}
