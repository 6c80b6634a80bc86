//! What a discard or a deletion takes from a workspace, path by path.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::base::Base;
use super::changes::Sides;
use super::source::ContentSource;
use super::trail::Trail;
use super::tree::{Body, OverlayNode};
use super::view::MergedView;
use crate::beneath::PIECE;
use crate::opcode::RelPath;
use crate::shell::{Attrs, FsResult, Kind};

/// What the workspace did to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LostWork {
    Created,
    Modified,
    Deleted,
    /// The file is as it was, but Git's index has another version.
    Staged,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Loss {
    pub path: RelPath,
    pub work: LostWork,
    /// It then stands for all that it holds.
    pub is_dir: bool,
}

/// The work that is not in the last `everfs commit`.
pub(super) fn since_last_commit(view: &mut MergedView) -> FsResult<Vec<Loss>> {
    let now = view.differing()?;
    let Some(last_commit) = &view.state.last_commit else { return Ok(Vec::new()) };
    let committed = last_commit.tree.clone();
    let trail = std::mem::replace(&mut view.trail, Trail::of(&committed));
    let tree = std::mem::replace(&mut view.state.tree, committed);
    let then = view.differing();
    view.trail = trail;
    view.state.tree = tree;
    let then = then?;

    let mut losses = Losses::default();
    for path in now.keys().chain(then.keys()).collect::<BTreeSet<_>>() {
        let kind_of = |sides: &Sides| sides.new.as_ref().map(|new| new.node.kind);
        match (then.get(path), now.get(path)) {
            (Some(then), Some(now)) if is_untouched(then, now) => {}
            (Some(then), Some(now)) => losses.add(path, kind_of(then), kind_of(now)),
            (Some(then), None) => losses.add(path, kind_of(then), then.old),
            (None, Some(now)) => losses.add(path, now.old, kind_of(now)),
            (None, None) => {}
        }
    }
    Ok(losses.folded())
}

fn is_untouched(then: &Sides, now: &Sides) -> bool {
    match (&then.new, &now.new) {
        (Some(then), Some(now)) if now.node.kind == Kind::Dir => then.id == now.id && then.node.mode == now.node.mode,
        (Some(then), Some(now)) => then.id == now.id && then.node.ctime == now.node.ctime,
        (then, now) => then.is_none() && now.is_none(),
    }
}

/// The work that `kept` lacks, which differs from the base at the paths `committed`. Files are compared without the lock.
pub(super) fn against(view: &Mutex<MergedView>, kept: &Arc<dyn Base>, committed: &[Vec<u8>]) -> FsResult<Vec<Loss>> {
    let differing = view.lock().differing()?;
    let base = view.lock().base.clone();
    let mut losses = Losses::default();
    // Here the workspace is as its base again, as when a file was made, committed and deleted.
    for path in committed.iter().filter(|path| !differing.contains_key(*path)) {
        let old = kept.kind_at(path)?;
        let new = base.kind_at(path)?;
        if old != Some(Kind::Dir) || new != Some(Kind::Dir) {
            losses.add(path, old, new);
        }
    }
    // Of a mode, a commit keeps only whether the owner may execute the file.
    let mode_bits = if committed.is_empty() { 0o7777 } else { 0o100 };
    for (path, Sides { new, .. }) in differing {
        let old = kept.kind_at(&path)?;
        let new = new.map(|new| new.node);
        // What cannot be read may differ.
        if !new.as_ref().is_some_and(|node| is_kept(view, node, kept, &path, mode_bits).unwrap_or(false)) {
            losses.add(&path, old, new.map(|node| node.kind));
        }
    }
    Ok(losses.folded())
}

/// Adds those of the paths `staged` that no loss stands for yet.
pub(super) fn with_staged(mut losses: Vec<Loss>, staged: &[Vec<u8>]) -> Vec<Loss> {
    let named: BTreeSet<RelPath> = losses.iter().map(|loss| loss.path.clone()).collect();
    for path in staged.iter().filter_map(RelPath::new) {
        if !path.prefixes().any(|top| named.contains(&top)) {
            losses.push(Loss { path, work: LostWork::Staged, is_dir: false });
        }
    }
    losses
}

fn is_kept(
    view: &Mutex<MergedView>,
    node: &OverlayNode,
    kept: &Arc<dyn Base>,
    path: &[u8],
    mode_bits: u32,
) -> FsResult<bool> {
    let is_alike = |old: &Attrs| old.kind == node.kind && old.mode & mode_bits == node.mode & mode_bits;
    let Some(old) = kept.measure(path)?.filter(is_alike) else { return Ok(false) };
    if node.kind == Kind::Dir {
        return Ok(true);
    }
    let source = view.lock().source(node)?;
    if node.kind == Kind::Symlink {
        let target = if let Body::Link(target) = &node.body { target.clone() } else { source.read_link()? };
        return Ok(target == kept.read_link(path)?);
    }
    if old.size != source.size(node.size)? {
        return Ok(false);
    }
    let kept = ContentSource::Base(kept.clone(), path.into());
    for offset in (0..old.size).step_by(PIECE) {
        if source.read(offset, PIECE as u32)? != kept.read(offset, PIECE as u32)? {
            return Ok(false);
        }
    }
    Ok(true)
}

#[derive(Default)]
struct Losses(BTreeMap<RelPath, Loss>);

impl Losses {
    fn add(&mut self, path: &[u8], kept: Option<Kind>, now: Option<Kind>) {
        let Some(path) = RelPath::new(path).filter(|path| !path.is_root()) else { return };
        let work = match (kept, now) {
            (None, None) => return,
            (None, Some(_)) => LostWork::Created,
            (Some(_), None) => LostWork::Deleted,
            (Some(_), Some(_)) => LostWork::Modified,
        };
        let loss = match path.git_dir().filter(|git_dir| *git_dir != path) {
            Some(git_dir) => Loss { path: git_dir, work: LostWork::Modified, is_dir: true },
            None => Loss { path, work, is_dir: now.or(kept) == Some(Kind::Dir) },
        };
        self.0.entry(loss.path.clone()).or_insert(loss);
    }

    /// In order, without what lies in a directory that was created or deleted.
    fn folded(self) -> Vec<Loss> {
        let mut folded: Vec<Loss> = Vec::new();
        for loss in self.0.into_values() {
            let is_covered =
                folded.last().is_some_and(|last| last.work != LostWork::Modified && loss.path.starts_with(&last.path));
            if !is_covered {
                folded.push(loss);
            }
        }
        folded
    }
}
