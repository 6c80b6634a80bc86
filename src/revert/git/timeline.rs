//! When the changes that are being taken back were made in a repository, and when anyone else's were.
//!
//! One ref may be in either of two files, and one file has many index entries. So what was done is not read off
//! single files: a whole part, such as all refs, is compared at the two ends of each [`Span`].

use std::collections::{BTreeMap, BTreeSet};

use super::dir::{GitDir, joined, relative};
use super::layout::is_lock;
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::revert::compound::{Goal, Scene};
use crate::store::index::SaveKind;

/// A time in which no one else changed some part of a repository.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub before: Seq,
    /// When its first change was complete.
    pub began: Seq,
    pub after: Seq,
}

/// One save in a repository.
pub(crate) struct GitSave {
    pub seq: Seq,
    /// In nanoseconds.
    pub time: i64,
    /// From the repository's directory.
    pub path: RelPath,
    pub is_selected: bool,
    /// The path was deleted, or renamed away.
    pub is_removal: bool,
    /// It moved a directory, and so changed every path below.
    moves_dir: bool,
}

pub(crate) struct GitTimeline<'a> {
    /// The moment that is gone back to, but for other people's changes.
    pub start: Seq,
    now: Seq,
    /// Oldest first. A restore has no need of them.
    pub saves: Vec<GitSave>,
    /// For each path, where in `saves` its last is.
    last_saves: BTreeMap<RelPath, usize>,
    /// What a restore is limited to. `None` for undo and redo.
    restored: Option<&'a [RelPath]>,
}

impl<'a> GitTimeline<'a> {
    pub(crate) fn of(scene: &Scene<'a>, dir: &GitDir<'_>) -> Result<Self> {
        let now = scene.history.seq;
        let (touched, selected, since) = match scene.goal {
            Goal::Restore { at, paths, .. } => {
                return Ok(Self {
                    start: at,
                    now,
                    saves: Vec::new(),
                    last_saves: BTreeMap::new(),
                    restored: Some(paths),
                });
            }
            Goal::TakeBack { touched, selected, since } => (touched, selected, since),
        };
        let mut saves = Vec::new();
        scene.history.log(&dir.top, since, |save| {
            let top = dir.top_at(save.seq)?;
            let moves_dir = save.is_dir && save.old_path().is_some();
            for path in [Some(&save.path), save.old_path()].into_iter().flatten() {
                let is_removal = save.kind == SaveKind::Delete || *path != save.path;
                if let Some(path) = relative(path, &top).filter(|path| !path.is_root()) {
                    // An undo may be limited to some paths.
                    let is_selected = selected.contains(&save.seq) && touched.contains_key(&dir.path(path.as_bytes()));
                    saves.push(GitSave { seq: save.seq, time: save.time, path, is_selected, is_removal, moves_dir });
                }
            }
            Ok(true)
        })?;
        saves.reverse();
        let last_saves = saves.iter().enumerate().map(|(at, save)| (save.path.clone(), at)).collect();
        Ok(Self { start: since, now, saves, last_saves, restored: None })
    }

    /// Of a path from the repository's directory. Moving a directory above it counts.
    pub(crate) fn was_last_changed_by_selected(&self, path: &RelPath) -> bool {
        let changes = path.prefixes().filter_map(|prefix| {
            let save = self.saves.get(*self.last_saves.get(&prefix)?)?;
            (save.moves_dir || prefix == *path).then_some(save)
        });
        changes.max_by_key(|save| save.seq).is_some_and(|save| save.is_selected)
    }

    pub(crate) fn others_changed(&self, dir: &GitDir<'_>, name: &str) -> bool {
        let part = [joined(&dir.below, name)];
        self.saves.iter().any(|save| !save.is_selected && save.changes(&part))
    }

    /// Whether anyone has removed `name`, or something in it.
    pub(crate) fn removes_below(&self, name: &str) -> bool {
        let top = joined(&RelPath::ROOT, name);
        // Git writes an object under a temporary name, and then links it.
        self.saves
            .iter()
            .any(|save| save.is_removal && save.path.starts_with(&top) && !save.path.name().starts_with(b"tmp_"))
    }

    pub(crate) fn is_restore(&self) -> bool {
        self.restored.is_some()
    }

    /// Whether the revert may change all of `path`.
    pub(crate) fn covers(&self, path: &RelPath) -> bool {
        self.restored.is_none_or(|paths| paths.iter().any(|top| path.starts_with(top)))
    }

    /// Whether a restore was asked for `path` in particular, or for something in it.
    pub(crate) fn singles_out(&self, path: &RelPath) -> bool {
        self.restored.is_some_and(|paths| paths.iter().any(|top| top.starts_with(path)))
    }

    /// The spans of the part that is made of `names` in `dir` and all below them, newest first.
    pub(crate) fn spans<N: AsRef<[u8]>>(&self, dir: &GitDir<'_>, names: &[N]) -> Vec<Span> {
        if let Some(paths) = self.restored {
            let overlaps = |part: RelPath| paths.iter().any(|path| part.starts_with(path) || path.starts_with(&part));
            if names.iter().any(|name| overlaps(dir.path(name))) {
                return vec![Span { before: self.start, began: self.start, after: self.now }];
            }
            return Vec::new();
        }
        let part: Vec<RelPath> = names.iter().map(|name| joined(&dir.below, name)).collect();
        let mut spans: Vec<Span> = Vec::new();
        let mut before = self.start;
        for save in self.saves.iter().filter(|save| save.changes(&part)) {
            if !save.is_selected {
                before = save.seq;
            } else if let Some(open) = spans.last_mut().filter(|span| span.before == before) {
                open.after = save.seq;
            } else {
                spans.push(Span { before, began: save.seq, after: save.seq });
            }
        }
        spans.reverse();
        spans
    }
}

impl GitSave {
    fn changes(&self, part: &[RelPath]) -> bool {
        !is_lock(&self.path)
            && part.iter().any(|top| self.path.starts_with(top) || (self.moves_dir && top.starts_with(&self.path)))
    }
}

/// What taking back one change does to a value.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ValueOutcome {
    Keep,
    GoBack,
    /// Someone else has changed it to a third value.
    Clash,
}

pub(crate) fn verdict<T: PartialEq + ?Sized>(before: &T, after: &T, now: &T) -> ValueOutcome {
    if before == after || now == before {
        ValueOutcome::Keep
    } else if now == after {
        ValueOutcome::GoBack
    } else {
        ValueOutcome::Clash
    }
}

/// Puts back into `list` what `before` has and `after` lacks, each item behind the one that it followed.
pub(crate) fn reinsert<T: Clone, K: Ord>(list: &mut Vec<T>, before: &[T], after: &[T], key: impl Fn(&T) -> K) {
    let survivors: BTreeSet<K> = after.iter().chain(list.iter()).map(&key).collect();
    if before.iter().all(|item| survivors.contains(&key(item))) {
        return;
    }
    let listed: BTreeSet<K> = list.iter().map(&key).collect();
    let mut rest = std::mem::take(list).into_iter();
    let mut passed = BTreeSet::new();
    for item in before {
        let wanted = key(item);
        if !survivors.contains(&wanted) {
            list.push(item.clone());
        }
        while listed.contains(&wanted) && !passed.contains(&wanted) {
            let Some(next) = rest.next() else { break };
            passed.insert(key(&next));
            list.push(next);
        }
    }
    list.extend(rest);
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    #[rstest]
    #[case::dropped_from_the_middle("abc", "ac", "acx", "abcx")]
    #[case::all_dropped("ab", "", "x", "abx")]
    #[case::its_neighbour_has_gone_too("abc", "ac", "c", "bc")]
    #[case::already_back("ab", "a", "ba", "ba")]
    #[case::dropped_by_someone_else("ab", "ab", "b", "b")]
    fn what_was_dropped_returns_to_its_place(
        #[case] before: &str,
        #[case] after: &str,
        #[case] now: &str,
        #[case] expected: &str,
    ) {
        let mut list = now.as_bytes().to_vec();
        super::reinsert(&mut list, before.as_bytes(), after.as_bytes(), |&item| item);
        assert_eq!(list, expected.as_bytes());
    }
}
