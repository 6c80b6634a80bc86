//! Plans a repository that was there before the reverted changes, and is there still.

use std::collections::BTreeSet;

use gix::ObjectId;

use super::checkouts::{Checkouts, GitCheckout};
use super::config::ConfigMerge;
use super::dir::{GitDir, RefStorage};
use super::draft::{Draft, short};
use super::index::IndexMerge;
use super::layout::{CONFIG_FILES, is_managed};
use super::objects::ObjectStore;
use super::refs::{HEAD, KEPT, RefReader, RefValue, Reflogs, describe};
use super::timeline::GitTimeline;
use super::worktrees::{self, WorktreeFate};
use super::{files, lingering, operation, upkeep};
use crate::Result;
use crate::opcode::Seq;

pub(crate) struct RepositoryMerge<'a> {
    pub dir: &'a GitDir<'a>,
    pub objects: &'a ObjectStore<'a>,
    pub timeline: &'a GitTimeline<'a>,
}

impl<'a> RepositoryMerge<'a> {
    pub(crate) fn plan(&self, draft: &mut Draft<'_>) -> Result<()> {
        let mut checkouts = self.checkouts(draft)?;
        checkouts.reconcile(draft, self.timeline)?;
        for checkout in checkouts.all().filter(|checkout| checkout.fate == WorktreeFate::Merged) {
            checkout.refs.report(draft, &checkout.reader.dir);
        }
        lingering::report(draft, &checkouts, self.objects, self.timeline)?;
        self.keep_stranded(draft, &mut checkouts)?;
        for checkout in checkouts.all() {
            self.plan_checkout(draft, checkout, &checkouts)?;
        }
        let mut reflogs = Vec::new();
        for checkout in checkouts.all() {
            reflogs.push(self.reflogs(draft, checkout, &checkouts.main)?);
        }
        let missing = self.recover_objects(draft, &checkouts)?;
        upkeep::mend_shallow(draft, self.dir, self.objects, self.timeline)?;
        for (checkout, reflogs) in checkouts.all().zip(reflogs) {
            if checkout.fate != WorktreeFate::Removed && draft.needed.keys().all(|id| !missing.contains(id)) {
                checkout.refs.write(draft, &checkout.reader)?;
                reflogs.write(draft, &checkout.reader.dir, &missing)?;
            }
        }
        upkeep::drop_damaged_caches(draft, self.dir, self.objects, self.timeline)?;
        upkeep::clear_locks(draft, self.dir, self.timeline)?;
        upkeep::take_back_modes(draft, self.dir, self.timeline)
    }

    fn checkouts(&self, draft: &mut Draft<'_>) -> Result<Checkouts<'a>> {
        let reader = RefReader::new(self.dir.clone(), self.objects);
        let main = GitCheckout::new(draft, reader, WorktreeFate::Merged, self.timeline)?;
        let mut linked = Vec::new();
        for id in worktrees::ids(self.dir, self.timeline)? {
            let reader = RefReader::new(self.dir.linked(&id), self.objects);
            if let Some(fate) = worktrees::fate(draft, &reader, self.objects, self.timeline)? {
                linked.push(GitCheckout::new(draft, reader, fate, self.timeline)?);
            }
        }
        Ok(Checkouts { main, linked })
    }

    /// Gives a ref to each commit of someone else's that would be left without one.
    fn keep_stranded(&self, draft: &mut Draft<'_>, checkouts: &mut Checkouts<'_>) -> Result<()> {
        let mut present = BTreeSet::new();
        let mut remaining = BTreeSet::new();
        let mut theirs = BTreeSet::new();
        let mut overridden = BTreeSet::new();
        for checkout in checkouts.all() {
            present.extend(checkout.refs.now.ids());
            remaining.extend(checkout.refs.wanted.ids());
            theirs.extend(&checkout.refs.theirs);
            overridden.extend(&checkout.refs.overridden);
        }
        let overridden = &overridden - &self.objects.beyond_recovery(&overridden)?;
        let dropped = &(&present | &overridden) - &remaining;
        if dropped.is_empty() {
            return Ok(());
        }
        // What is coming back leads to commits too, and asking for it makes it visible.
        self.objects.beyond_recovery(&(&remaining - &present))?;
        let mut stranded = self.objects.stranded(&dropped, &theirs, &remaining)?;
        let types = self.objects.scratch()?.types_of(&(&dropped & &theirs))?;
        let tags: BTreeSet<ObjectId> = types.into_iter().filter(|(_, kind)| kind == b"tag").map(|(id, _)| id).collect();
        stranded.extend(&tags);
        for id in stranded {
            let mut name = format!("{KEPT}{}", short(&id));
            if checkouts.main.refs.wanted.values.contains_key(name.as_bytes()) {
                name = format!("{KEPT}{id}");
            }
            let noun = if tags.contains(&id) { "tag" } else { "commit" };
            draft.note(self.dir, format!("{noun} {} is kept as {name}", short(&id)));
            checkouts.main.refs.wanted.set(name.as_bytes(), Some(&RefValue::Direct(id)));
        }
        Ok(())
    }

    /// All but its refs.
    fn plan_checkout(&self, draft: &mut Draft<'_>, checkout: &GitCheckout<'_>, all: &Checkouts<'_>) -> Result<()> {
        let dir = &checkout.reader.dir;
        match checkout.fate {
            WorktreeFate::Removed => return self.remove_worktree(draft, dir),
            WorktreeFate::Spared => return self.mend_spared(draft, dir),
            WorktreeFate::Returns => {
                let name = worktrees::name(dir, self.timeline.start)?;
                draft.plan.notes.push(format!("worktree {name}: back"));
            }
            WorktreeFate::Merged => {}
        }
        if dir.is_linked() {
            self.take_back_links(draft, checkout)?;
        }
        upkeep::bring_back_frame(draft, dir, self.objects, self.timeline)?;
        let pinned = self.pinned_settings(all)?;
        for name in CONFIG_FILES {
            ConfigMerge { dir, objects: self.objects, timeline: self.timeline, name, pinned: &pinned }.plan(draft)?;
        }
        let head = checkout.refs.wanted.resolve(HEAD, &all.main.refs.wanted);
        let head_at = |seq: Seq| Ok(checkout.reader.at(seq)?.resolve(HEAD, &*all.main.reader.at(seq)?));
        let index = IndexMerge { dir, objects: self.objects, timeline: self.timeline, head, head_at: &head_at };
        let index_changes = index.plan(draft)?;

        // An operation makes sense only on the commit on which it stopped.
        if let Some((sign, command)) = checkout.operation.wanted.sign(&checkout.refs.wanted)
            && command != "bisect"
        {
            let from = checkout.operation.from.or(checkout.refs.comes_from.get(sign.as_bytes()).copied());
            let was_there_before = from.is_none() && self.has_lasted(checkout)?;
            let stopped_on = head_at(if was_there_before { self.timeline.start } else { from.unwrap_or(dir.now()) })?;
            let rebased_moves = checkout.operation.wanted.branch().is_some_and(|branch| all.main.refs.changes(&branch));
            let is_disturbed = from.is_none() && !was_there_before && (index_changes || rebased_moves);
            let is_moved = head != stopped_on && (from.is_some() || head != head_at(dir.now())?);
            if is_moved && from.is_some() {
                let reason = format!("the {command} that was in progress cannot come back, as HEAD has since moved");
                draft.conflict(
                    &checkout.reader.homes(HEAD),
                    reason,
                    "go back to the commit on which it had stopped",
                )?;
            } else if is_moved || is_disturbed {
                operation::refuse(draft, dir, sign, command)?;
            }
        }
        checkout.operation.write(draft, dir)
    }

    /// Whether the operation that is in progress now was so before the reverted changes.
    fn has_lasted(&self, checkout: &GitCheckout<'_>) -> Result<bool> {
        let then = operation::InProgress::read(&checkout.reader.dir, self.timeline.start)?;
        let sign = then.sign(&*checkout.reader.at(self.timeline.start)?);
        Ok(then == checkout.operation.now && sign == checkout.operation.now.sign(&checkout.refs.now))
    }

    fn remove_worktree(&self, draft: &mut Draft<'_>, dir: &GitDir<'_>) -> Result<()> {
        draft.plan.notes.push(format!("worktree {}: removed", worktrees::name(dir, dir.now())?));
        // Without this file Git passes over the rest.
        draft.remove(dir, "gitdir")?;
        draft.remove(dir, "")
    }

    /// Files that have gone from someone else's worktree come back, since it is of no use without them.
    fn mend_spared(&self, draft: &mut Draft<'_>, dir: &GitDir<'_>) -> Result<()> {
        for name in ["HEAD", "commondir", "gitdir"] {
            files::bring_back(draft, dir, self.timeline, name.as_bytes())?;
        }
        Ok(())
    }

    /// The files that tie a linked worktree to its repository, and others that only it has.
    fn take_back_links(&self, draft: &mut Draft<'_>, checkout: &GitCheckout<'_>) -> Result<()> {
        let dir = &checkout.reader.dir;
        let mut names = BTreeSet::new();
        for span in self.timeline.spans(dir, &[""]) {
            names.extend(dir.list("", span.before)?);
            names.extend(dir.list("", span.after)?);
        }
        // Its submodules are repositories of their own.
        if checkout.fate != WorktreeFate::Returns {
            names.remove(b"modules".as_slice());
        }
        // It has been moved to where the revert cannot move it back from.
        if worktrees::is_outside(draft.scene, dir, dir.now())? {
            names.remove(b"gitdir".as_slice());
        }
        for name in names.iter().filter(|name| !is_managed(name)) {
            files::take_back_tree(draft, dir, self.timeline, name)?;
        }
        Ok(())
    }

    /// The starts of the keys on which something that stays depends.
    fn pinned_settings(&self, checkouts: &Checkouts<'_>) -> Result<Vec<Vec<u8>>> {
        let mut pinned: Vec<&[u8]> = Vec::new();
        if self.dir.format(self.timeline.start)?.is_some_and(|then| then != self.objects.format) {
            pinned.extend([b"extensions.refstorage".as_slice(), b"core.repositoryformatversion"]);
        }
        for checkout in checkouts.all().filter(|checkout| checkout.fate != WorktreeFate::Removed) {
            let dir = &checkout.reader.dir;
            let name = "config.worktree";
            let is_theirs = checkout.fate == WorktreeFate::Spared || self.timeline.others_changed(dir, name);
            if is_theirs && dir.has(name, dir.now())? {
                pinned.extend([b"extensions.worktreeconfig".as_slice(), b"core.repositoryformatversion"]);
            }
        }
        Ok(pinned.into_iter().map(<[u8]>::to_vec).collect())
    }

    fn reflogs(&self, draft: &mut Draft<'_>, checkout: &GitCheckout<'_>, main: &GitCheckout<'_>) -> Result<Reflogs> {
        let dir = &checkout.reader.dir;
        // Git keeps the logs in reftables itself.
        if self.objects.format.refs == RefStorage::Reftable
            || matches!(checkout.fate, WorktreeFate::Spared | WorktreeFate::Removed)
        {
            return Ok(Reflogs::default());
        }
        let refs = &checkout.refs;
        let mut reflogs = Reflogs::with_lost_lines(dir, self.timeline, &refs.wanted)?;
        draft.welcome.extend(reflogs.returning_ids());
        let mut moved = refs.now.differences(&refs.wanted);
        moved.insert(HEAD.to_vec());
        for name in moved {
            if let Some(from) = refs.now.resolve(&name, &main.refs.now)
                && let Some(to) = refs.wanted.resolve(&name, &main.refs.wanted)
            {
                reflogs.record_move(dir, &name, from, to)?;
            }
        }
        Ok(reflogs)
    }

    /// Returns the objects that are asked for, and cannot be had.
    fn recover_objects(&self, draft: &mut Draft<'_>, checkouts: &Checkouts<'_>) -> Result<BTreeSet<ObjectId>> {
        let present: BTreeSet<ObjectId> = checkouts.all().flat_map(|checkout| checkout.refs.now.ids()).collect();
        for checkout in checkouts.all() {
            for (name, id) in checkout.refs.wanted.named_ids().filter(|(_, id)| !present.contains(id)) {
                draft.needed.insert(id, name.to_vec());
            }
        }
        let mut roots = draft.welcome.clone();
        roots.extend(draft.needed.keys());
        let recovered = self.objects.recover(&roots, &present)?;
        draft.object_edits.extend(recovered);
        let missing = self.objects.beyond_recovery(&roots)?;
        for (id, name) in draft.needed.clone().into_iter().filter(|(id, _)| missing.contains(id)) {
            let reason = format!("{} needs {}, which neither Git nor history has", describe(&name), short(&id));
            draft.conflict(&[self.dir.path("objects")], reason, "fetch it from another clone")?;
        }
        Ok(missing)
    }
}
