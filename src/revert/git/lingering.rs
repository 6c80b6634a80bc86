//! Names the refs that still lead to commits of the reverted changes, because someone has merged or built on them.

use std::collections::{BTreeMap, BTreeSet};

use gix::ObjectId;

use super::checkouts::Checkouts;
use super::draft::{Draft, short};
use super::layout::REF_FILES;
use super::objects::ObjectStore;
use super::refs::{HEAD, RefSet, describe};
use super::scratch::{id_lines, lines, object_id, words};
use super::timeline::GitTimeline;
use crate::Result;

pub(crate) fn report(
    draft: &mut Draft<'_>,
    checkouts: &Checkouts<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<()> {
    if timeline.is_restore() {
        return Ok(());
    }
    let main = &checkouts.main;
    let old = main.reader.at(timeline.start)?.ids();
    let is_shown = |name: &[u8]| is_own_work(name) || name.starts_with(b"refs/remotes/");
    let moved: Vec<_> = main.refs.wanted.named_ids().filter(|(name, id)| is_shown(name) && !old.contains(id)).collect();
    if moved.is_empty() {
        return Ok(());
    }
    let reverted = reverted_commits(checkouts, objects, timeline)?;
    if reverted.is_empty() {
        return Ok(());
    }
    let tips = moved.iter().map(|(_, id)| *id).collect();
    // For each commit, a reverted one that it leads to.
    let mut leads_to = BTreeMap::new();
    for commit in commits(objects, &tips, &old)? {
        if reverted.contains(&commit.id) {
            leads_to.insert(commit.id, commit.id);
        } else if let Some(&found) = commit.parents.iter().find_map(|parent| leads_to.get(parent)) {
            leads_to.insert(commit.id, found);
        }
    }
    for (name, tip) in moved {
        if let Some(commit) = leads_to.get(&tip) {
            let note =
                format!("{} still has commit {}; `git revert` takes it back there", describe(name), short(commit));
            draft.note(&main.reader.dir, note);
        }
    }
    Ok(())
}

/// What is only fetched or stashed is not.
fn is_own_work(name: &[u8]) -> bool {
    name == HEAD || name.starts_with(b"refs/heads/")
}

/// The commits that the reverted changes put on a branch, and to which no ref led before.
fn reverted_commits(
    checkouts: &Checkouts<'_>,
    objects: &ObjectStore<'_>,
    timeline: &GitTimeline<'_>,
) -> Result<BTreeSet<ObjectId>> {
    let reader = &checkouts.main.reader;
    let tips_of = |refs: &RefSet| -> BTreeSet<ObjectId> {
        refs.named_ids().filter(|(name, _)| is_own_work(name)).map(|(_, id)| id).collect()
    };
    let mut reverted = BTreeSet::new();
    for span in timeline.spans(&reader.dir, &REF_FILES) {
        let before = reader.at(span.before)?.ids();
        let tips = &tips_of(&*reader.at(span.after)?) - &before;
        if !tips.is_empty() {
            reverted.extend(commits(objects, &tips, &before)?.iter().map(|commit| commit.id));
        }
    }
    Ok(reverted)
}

struct ListedCommit {
    id: ObjectId,
    parents: Vec<ObjectId>,
}

/// What `tips` lead to and `known` do not, parents first.
fn commits(
    objects: &ObjectStore<'_>,
    tips: &BTreeSet<ObjectId>,
    known: &BTreeSet<ObjectId>,
) -> Result<Vec<ListedCommit>> {
    let args = ["rev-list", "--parents", "--topo-order", "--reverse", "--ignore-missing", "--stdin"];
    let input = id_lines("", tips) + &id_lines("^", known);
    // Commits that are damaged or lost are no reason to refuse the revert that may mend them.
    let listed = objects.scratch()?.try_git(&args, input.as_bytes())?.stdout;
    let parse = |line| {
        let mut ids = words(line).filter_map(object_id);
        Some(ListedCommit { id: ids.next()?, parents: ids.collect() })
    };
    Ok(lines(&listed).filter_map(parse).collect())
}
