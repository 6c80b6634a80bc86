//! Merges the refs of one Git directory by name.

mod loose;
mod reflogs;
mod reftable;
mod set;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use gix::ObjectId;
pub(crate) use reflogs::Reflogs;
pub(crate) use set::{HEAD, RefName, RefSet, RefValue, describe};

use super::dir::{GitDir, RefStorage};
use super::draft::{Draft, short};
use super::layout::REF_FILES;
use super::objects::ObjectStore;
use super::timeline::{GitTimeline, ValueOutcome, reinsert, verdict};
use crate::opcode::{RelPath, Seq};
use crate::{Error, Result};

/// Where commits are kept that no other ref would lead to.
pub(crate) const KEPT: &str = "refs/everfs/kept/";

/// Reads the refs of one Git directory, each moment once.
pub(crate) struct RefReader<'a> {
    pub dir: GitDir<'a>,
    objects: &'a ObjectStore<'a>,
    read: RefCell<BTreeMap<Seq, Rc<RefSet>>>,
}

impl<'a> RefReader<'a> {
    pub(crate) fn new(dir: GitDir<'a>, objects: &'a ObjectStore<'a>) -> Self {
        Self { dir, objects, read: RefCell::default() }
    }

    pub(crate) fn storage(&self, seq: Seq) -> Result<RefStorage> {
        Ok(self.dir.format(seq)?.unwrap_or(self.objects.format).refs)
    }

    pub(crate) fn at(&self, seq: Seq) -> Result<Rc<RefSet>> {
        if let Some(refs) = self.read.borrow().get(&seq) {
            return Ok(refs.clone());
        }
        let refs = Rc::new(match self.storage(seq)? {
            RefStorage::Files => loose::read(&self.dir, self.objects.format.hash, seq)?,
            RefStorage::Reftable => reftable::read(&self.dir, self.objects, seq)?,
        });
        self.read.borrow_mut().insert(seq, refs.clone());
        Ok(refs)
    }

    /// The files in which `name` may be, to be named in a conflict.
    pub(crate) fn homes(&self, name: &[u8]) -> Vec<RelPath> {
        match self.objects.format.refs {
            RefStorage::Files => vec![self.dir.path(name), self.dir.path("packed-refs")],
            RefStorage::Reftable => vec![self.dir.path("reftable")],
        }
    }
}

/// What the refs of one Git directory are, and are to become.
pub(crate) struct RefMerge {
    pub now: Rc<RefSet>,
    pub wanted: RefSet,
    /// For each ref that goes back, when the last change to it that is taken back was over.
    pub changed_at: BTreeMap<RefName, Seq>,
    /// For each of those, the moment whose value it gets.
    pub comes_from: BTreeMap<RefName, Seq>,
    /// What refs have named other than by the changes that are taken back.
    pub theirs: BTreeSet<ObjectId>,
    /// What others had put in a ref that goes back over it. The reverted changes may have dropped it since.
    pub overridden: BTreeSet<ObjectId>,
}

impl RefMerge {
    pub(crate) fn unchanged(reader: &RefReader<'_>) -> Result<Self> {
        let now = reader.at(reader.dir.now())?;
        Ok(Self {
            wanted: RefSet::clone(&now),
            now,
            changed_at: BTreeMap::new(),
            comes_from: BTreeMap::new(),
            theirs: BTreeSet::new(),
            overridden: BTreeSet::new(),
        })
    }

    pub(crate) fn of(draft: &mut Draft<'_>, reader: &RefReader<'_>, timeline: &GitTimeline<'_>) -> Result<Self> {
        let mut merge = Self::unchanged(reader)?;
        let mut later = merge.now.clone();
        for span in timeline.spans(&reader.dir, &REF_FILES) {
            let before = reader.at(span.before)?;
            let after = reader.at(span.after)?;
            if before.is_damaged && reader.storage(span.before)? == RefStorage::Reftable {
                return Err(Error::new("Git cannot read its reftables").hint("reftables need Git 2.46 or later"));
            }
            merge.theirs.extend(&later.ids() - &after.ids());
            for name in before.differences(&after) {
                if reader.homes(&name).iter().any(|home| timeline.covers(home)) {
                    merge.take_back(draft, reader, timeline, &name, &before, &after)?;
                    merge.comes_from.insert(name.clone(), span.before);
                    merge.changed_at.entry(name).or_insert(span.after);
                }
            }
            if reader.homes(set::STASH).iter().any(|home| timeline.covers(home)) {
                merge.take_back_stash(timeline, &before, &after);
            }
            merge.wanted.is_damaged &= before.is_damaged;
            later = before;
        }
        merge.theirs.extend(later.ids());
        if timeline.is_restore() {
            merge.theirs.extend(merge.now.ids());
        }
        merge.refuse_rivals(draft, reader)?;
        Ok(merge)
    }

    fn take_back(
        &mut self,
        draft: &mut Draft<'_>,
        reader: &RefReader<'_>,
        timeline: &GitTimeline<'_>,
        name: &[u8],
        before: &RefSet,
        after: &RefSet,
    ) -> Result<()> {
        let old = before.values.get(name);
        let current = self.wanted.values.get(name);
        // A ref that was made since outlasts a restore, unless it only marks an operation in progress.
        let is_work =
            name.starts_with(b"refs/") && !name.starts_with(b"refs/bisect/") && !name.starts_with(b"refs/rewritten/");
        if timeline.is_restore() && old.is_none() && is_work && !matches!(current, Some(RefValue::Garbled(_))) {
            draft.note(&reader.dir, format!("{} was made since, and stays", describe(name)));
            return Ok(());
        }
        match verdict(&old, &after.values.get(name), &current) {
            ValueOutcome::Keep => return Ok(()),
            ValueOutcome::GoBack => {}
            // The next fetch would move it there again. And no one has to be told that a rebase is over.
            ValueOutcome::Clash if name.starts_with(b"refs/remotes/") || name == b"REBASE_HEAD" => return Ok(()),
            ValueOutcome::Clash if current != self.now.values.get(name) && current.and_then(RefValue::id).is_some() => {
                let reason = format!(
                    "someone put {} on {} in the middle of these changes, which then took it off",
                    current.map(RefValue::describe).unwrap_or_default(),
                    describe(name)
                );
                draft.conflict(&reader.homes(name), reason, format!("--force keeps that commit under {KEPT}"))?;
                if let Some(id) = current.and_then(RefValue::id) {
                    self.overridden.insert(id);
                }
            }
            ValueOutcome::Clash => {
                let reason = match current {
                    Some(value) => format!("{} has since moved to {}", describe(name), value.describe()),
                    None => format!("{} has since been deleted", describe(name)),
                };
                let way_on = match after.values.get(name) {
                    Some(left @ RefValue::Symbolic(_)) if name == HEAD => format!("switch back to {}", left.describe()),
                    Some(_) if current.is_some() && (name == HEAD || name.starts_with(b"refs/heads/")) => {
                        "`git revert` takes back a commit that others build on".to_owned()
                    }
                    _ => "set it by hand with `git update-ref`".to_owned(),
                };
                draft.conflict(&reader.homes(name), reason, way_on)?;
            }
        }
        self.wanted.set(name, old);
        Ok(())
    }

    fn take_back_stash(&mut self, timeline: &GitTimeline<'_>, before: &RefSet, after: &RefSet) {
        if !timeline.is_restore() {
            let has = |refs: &RefSet, id| refs.stash.iter().any(|entry| entry.id == id);
            self.wanted.stash.retain(|entry| has(before, entry.id) || !has(after, entry.id));
        }
        for entry in self.wanted.stash.iter_mut().filter(|entry| !entry.is_listed() && after.stash.contains(entry)) {
            if let Some(listed) = before.stash.iter().find(|earlier| earlier.id == entry.id) {
                *entry = listed.clone();
            }
        }
        reinsert(&mut self.wanted.stash, &before.stash, &after.stash, |entry| entry.id);
    }

    /// Even by force, a ref does not come back over its rival.
    pub(crate) fn refuse_rivals(&mut self, draft: &mut Draft<'_>, reader: &RefReader<'_>) -> Result<()> {
        for name in self.now.differences(&self.wanted) {
            if self.wanted.values.contains_key(&name)
                && let Some(rival) = self.wanted.rival_of(&name).cloned()
            {
                let reason = format!("{} cannot come back while {} exists", describe(&name), describe(&rival));
                draft.conflict(&reader.homes(&rival), reason, format!("rename {}", describe(&rival)))?;
                self.leave(&name);
            }
        }
        Ok(())
    }

    pub(crate) fn changes(&self, name: &[u8]) -> bool {
        self.now.values.get(name) != self.wanted.values.get(name)
    }

    /// Leaves `name` as it is now.
    pub(crate) fn leave(&mut self, name: &[u8]) {
        self.wanted.set(name, self.now.values.get(name));
    }

    pub(crate) fn report(&self, draft: &mut Draft<'_>, dir: &GitDir<'_>) {
        for name in self.now.differences(&self.wanted).iter().filter(|name| !name.starts_with(KEPT.as_bytes())) {
            let change = match (self.now.values.get(name), self.wanted.values.get(name)) {
                (Some(now), Some(wanted)) => format!("{} -> {}", now.describe(), wanted.describe()),
                (Some(now), None) => format!("deleted (was {})", now.describe()),
                (None, Some(wanted)) => format!("back at {}", wanted.describe()),
                (None, None) => continue,
            };
            draft.note(dir, format!("{}: {change}", describe(name)));
        }
        for (one, other, what) in [(&*self.now, &self.wanted, "dropped"), (&self.wanted, &*self.now, "back")] {
            for entry in one.stash.iter().filter(|entry| other.stash.iter().all(|kept| kept.id != entry.id)) {
                draft.note(dir, format!("stash {}: {what}", short(&entry.id)));
            }
        }
    }

    pub(crate) fn write(&self, draft: &mut Draft<'_>, reader: &RefReader<'_>) -> Result<()> {
        let objects = reader.objects;
        match objects.format.refs {
            RefStorage::Files => loose::write(draft, &reader.dir, objects.format.hash, &self.now, &self.wanted),
            RefStorage::Reftable => reftable::write(draft, &reader.dir, objects, &self.now, &self.wanted),
        }
    }
}
