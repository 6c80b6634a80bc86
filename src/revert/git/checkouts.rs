//! Keeps the branches in step with the worktrees that have them checked out.

use super::draft::Draft;
use super::operation::OperationMerge;
use super::refs::{HEAD, RefMerge, RefName, RefReader, RefValue, describe};
use super::timeline::GitTimeline;
use super::worktrees::{self, WorktreeFate};
use crate::Result;

/// A Git directory with a `HEAD`: the repository's own, or a linked worktree's.
pub(crate) struct GitCheckout<'a> {
    pub reader: RefReader<'a>,
    pub fate: WorktreeFate,
    pub refs: RefMerge,
    pub operation: OperationMerge,
}

/// All of one repository.
pub(crate) struct Checkouts<'a> {
    /// It also has the refs that all share.
    pub main: GitCheckout<'a>,
    pub linked: Vec<GitCheckout<'a>>,
}

impl<'a> GitCheckout<'a> {
    pub(crate) fn new(
        draft: &mut Draft<'_>,
        reader: RefReader<'a>,
        fate: WorktreeFate,
        timeline: &GitTimeline<'_>,
    ) -> Result<Self> {
        if matches!(fate, WorktreeFate::Merged | WorktreeFate::Returns) {
            let refs = RefMerge::of(draft, &reader, timeline)?;
            let operation = OperationMerge::of(draft, &reader.dir, timeline)?;
            return Ok(Self { reader, fate, refs, operation });
        }
        let mut refs = RefMerge::unchanged(&reader)?;
        if fate == WorktreeFate::Removed {
            refs.wanted = Default::default();
        }
        Ok(Self { operation: OperationMerge::unchanged(&reader.dir)?, reader, fate, refs })
    }

    /// The branch that it will have checked out, or be rebasing.
    fn branch(&self) -> Option<RefName> {
        let rebased = self.operation.wanted.branch().filter(|_| self.fate != WorktreeFate::Removed);
        self.refs.wanted.branch().cloned().or(rebased)
    }

    /// A bare repository has a `HEAD`, but no files that it stands for.
    fn has_files(&self) -> Result<bool> {
        let dir = &self.reader.dir;
        Ok(dir.is_linked() || dir.top.name() == b".git" || dir.has("index", dir.now())?)
    }
}

impl<'a> Checkouts<'a> {
    pub(crate) fn all(&self) -> impl Iterator<Item = &GitCheckout<'a>> {
        std::iter::once(&self.main).chain(&self.linked)
    }

    /// The main one is the first.
    fn nth_mut(&mut self, at: usize) -> &mut GitCheckout<'a> {
        match at.checked_sub(1) {
            Some(linked) => &mut self.linked[linked],
            None => &mut self.main,
        }
    }

    pub(crate) fn reconcile(&mut self, draft: &mut Draft<'_>, timeline: &GitTimeline<'_>) -> Result<()> {
        let mut stuck = Vec::new();
        for (at, checkout) in self.all().enumerate() {
            if !self.can_switch(draft, checkout, timeline)? {
                stuck.push(at);
            }
        }
        for at in stuck {
            self.nth_mut(at).refs.leave(HEAD);
        }
        let mut spared = Vec::new();
        for checkout in self.all() {
            if let Some(branch) = checkout.branch().filter(|branch| self.main.refs.changes(branch))
                && !self.can_change_branch(draft, checkout, &branch, timeline)?
            {
                spared.push(branch);
            }
        }
        for branch in spared {
            self.main.refs.leave(&branch);
        }
        self.keep_symbolic_refs_whole();
        self.main.refs.refuse_rivals(draft, &self.main.reader)
    }

    /// Whether its `HEAD` can go back to the branch that it was on.
    fn can_switch(
        &self,
        draft: &mut Draft<'_>,
        checkout: &GitCheckout<'_>,
        timeline: &GitTimeline<'_>,
    ) -> Result<bool> {
        let Some(branch) = checkout.refs.wanted.branch().filter(|_| checkout.refs.changes(HEAD)) else {
            return Ok(true);
        };
        let homes = self.main.reader.homes(branch);
        let described = describe(branch);
        let when = checkout.refs.comes_from.get(HEAD).copied().unwrap_or(timeline.start);
        if !self.main.refs.wanted.values.contains_key(branch) && self.main.reader.at(when)?.values.contains_key(branch)
        {
            let reason = format!("HEAD cannot go back to {described}, which has since been deleted");
            draft.conflict(&homes, reason, format!("make {described} again"))?;
            // By force, a worktree that comes back is better on an unborn branch than without a `HEAD`.
            return Ok(checkout.fate == WorktreeFate::Returns);
        }
        for other in self.all().filter(|other| !other.refs.changes(HEAD) && other.branch().as_ref() == Some(branch)) {
            let was_shared = other.reader.at(when)?.branch() == Some(branch);
            if !was_shared && other.has_files()? && checkout.has_files()? {
                let name = worktrees::name(&other.reader.dir, other.reader.dir.now())?;
                let reason = format!("HEAD cannot go back to {described}, which has since been checked out in {name}");
                draft.conflict(&other.reader.homes(HEAD), reason, format!("switch {name} to another branch"))?;
                return Ok(checkout.fate == WorktreeFate::Returns);
            }
        }
        Ok(true)
    }

    /// Whether `branch` may be moved or deleted while `checkout` is on it.
    fn can_change_branch(
        &self,
        draft: &mut Draft<'_>,
        checkout: &GitCheckout<'_>,
        branch: &RefName,
        timeline: &GitTimeline<'_>,
    ) -> Result<bool> {
        let shared = &self.main.refs;
        if !shared.now.values.contains_key(branch) {
            return Ok(true);
        }
        let is_deleted = !shared.wanted.values.contains_key(branch);
        let was_on_it = |seq| Ok::<_, crate::Error>(checkout.reader.at(seq)?.branch() == Some(branch));
        let was_unborn = was_on_it(shared.comes_from.get(branch).copied().unwrap_or(timeline.start))?;
        let name = worktrees::name(&checkout.reader.dir, checkout.reader.dir.now())?;
        let described = describe(branch);
        if checkout.fate == WorktreeFate::Spared || (is_deleted && !was_unborn) {
            let place = if name == "." { String::new() } else { format!(" in {name}") };
            draft.note(&self.main.reader.dir, format!("{described} stays as it is: it is checked out{place}"));
            return Ok(false);
        }
        let changed_at = shared.changed_at.get(branch).copied().unwrap_or(timeline.start);
        // Where the reverted changes have moved `HEAD` too, the index goes back with them.
        // A rebase moves the branch while `HEAD` is away from it, and then brings `HEAD` back.
        let mut head_spans = timeline.spans(&checkout.reader.dir, &["HEAD", "reftable"]).into_iter();
        let back_at = head_spans.find(|span| span.before <= changed_at).map_or(changed_at, |span| span.after);
        let head_changed_at = checkout.refs.changed_at.get(HEAD).copied().unwrap_or(back_at);
        let is_newly_on_it = !checkout.refs.changes(HEAD)
            && checkout.refs.now.branch().is_some()
            && !was_on_it(changed_at.max(head_changed_at))?;
        if is_newly_on_it && checkout.has_files()? {
            let reason = format!("{described} would move, and has since been checked out in {name}");
            draft.conflict(&checkout.reader.homes(HEAD), reason, format!("switch {name} to another branch"))?;
        }
        Ok(true)
    }

    /// `git fsck` takes a ref such as `origin/HEAD` for broken if it leads nowhere.
    fn keep_symbolic_refs_whole(&mut self) {
        let refs = &mut self.main.refs;
        for (name, value) in refs.wanted.values.clone() {
            let RefValue::Symbolic(target) = value else { continue };
            if name != HEAD && !refs.wanted.values.contains_key(&target) {
                let wanting = if refs.changes(&name) { name } else { target };
                refs.leave(&wanting);
            }
        }
    }
}
