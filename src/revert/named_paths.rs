//! Says what an undo cannot do for the paths that it was given.

use std::collections::BTreeSet;

use super::compound::Touched;
use super::sqlite;
use super::target::Target;
use crate::opcode::{RelPath, Seq};
use crate::{Error, ErrorKind, Result};

/// A path cannot move back without its directory.
///
/// A note for each move that stays, though one of `paths` took part. Fails if nothing else happened to that path.
pub(super) fn check_moved(target: &Target<'_>, touched: &Touched, paths: &[RelPath]) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for wish in target.wishes.values().filter(|wish| wish.is_dir()) {
        let (Some(from), Some(to)) = (wish.departures().next(), wish.arrivals().next()) else { continue };
        let now = target.present_path(from)?;
        let then = target.wanted_path(to)?;
        if paths.iter().any(|path| now.starts_with(path) || then.starts_with(path)) {
            continue;
        }
        let note = format!("the move of {then} to {now} stays; name {now} to take it back too");
        for path in paths {
            let Some(dir) = [&now, &then].into_iter().find(|dir| path.starts_with(dir)) else { continue };
            let present = RelPath::from_names(now.names().chain(path.names().skip(dir.names().count())));
            if touched.keys().any(|changed| changed.starts_with(&present) || changed.starts_with(path)) {
                if !notes.contains(&note) {
                    notes.push(note.clone());
                }
            } else if target.history.index.node_at(&present, target.now)?.is_some() {
                let cause = format!("{path} only moved with its directory, from {then} to {now}");
                return Err(Error::of(ErrorKind::Invalid, cause).hint(format!("name {now} to move the directory back")));
            }
        }
    }
    Ok(notes)
}

/// A note for each of `paths` that the changes left alone, as a glob gives. Fails for one that is not there at all.
pub(super) fn check_unchanged(
    target: &Target<'_>,
    touched: &Touched,
    paths: &[RelPath],
    since: Seq,
) -> Result<Vec<String>> {
    let history = target.history;
    let mut changed: BTreeSet<RelPath> = touched.keys().cloned().collect();
    for wish in target.wishes.values() {
        for place in wish.from.union(&wish.to) {
            changed.insert(target.present_path(place)?);
            changed.insert(target.wanted_path(place)?);
        }
    }
    let has_changed = |top: &RelPath| changed.range(top..).next().is_some_and(|path| path.starts_with(top));
    let mut notes = Vec::new();
    for path in paths.iter().filter(|path| !path.is_root()) {
        if sqlite::with_companions(history, path, [since, history.seq])?.iter().any(has_changed) {
            continue;
        }
        let note = format!("none of these changes is to {path}");
        if history.index.node_at(path, history.seq)?.is_none() && history.index.node_at(path, since)?.is_none() {
            return Err(Error::of(ErrorKind::NotFound, note).hint("--dry-run without a path lists them"));
        }
        notes.push(note);
    }
    Ok(notes)
}
