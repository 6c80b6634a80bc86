//! What a glob stands for when files are to be changed.

use std::collections::HashSet;
use std::path::PathBuf;

use crate::history::{History, Moments};
use crate::opcode::RelPath;
use crate::operations::arguments::{Arguments, Meaning, Star, looks_like_glob};
use crate::operations::invocation::Invocation;
use crate::revert::Selection;
use crate::{Error, ErrorKind, Result};

/// The paths that match and exist at `at` or now. Without a moment, those that are deleted now.
pub(super) fn to_restore(arguments: &Arguments, glob: &RelPath, at: Option<&str>) -> Result<Vec<RelPath>> {
    let history = &arguments.history;
    let at = at.map(|rev| Moments::of(history).moment(rev)).transpose()?;
    let mut paths: Vec<RelPath> = Vec::new();
    for path in arguments.expand(glob, Star::WithinName)? {
        let exists_now = history.index.node_at(&path, history.seq)?.is_some();
        let is_wanted = match at {
            Some(at) => exists_now || history.index.node_at(&path, at)?.is_some(),
            None => !exists_now && history.is_deleted(&path)?,
        };
        if is_wanted && !paths.last().is_some_and(|dir| path.starts_with(dir)) {
            paths.push(path);
        }
    }
    if paths.is_empty() {
        let what = if at.is_some() { "no path of that moment or of now" } else { "no deleted path" };
        return Err(Error::of(ErrorKind::NotFound, format!("{what} matches {glob}"))
            .hint("`everfs log` with the same glob shows what there was, and --at chooses a moment"));
    }
    Ok(paths)
}

/// `paths`, which are those of `words`, with each glob replaced by the matching paths that `selection` has changed.
pub(super) fn among_changed(
    invocation: &Invocation,
    words: &[PathBuf],
    paths: Vec<RelPath>,
    history: &History,
    selection: &Selection,
) -> Result<Vec<RelPath>> {
    if !words.iter().any(|word| looks_like_glob(word)) {
        return Ok(paths);
    }
    let mut changed = HashSet::new();
    for &seq in &selection.ops {
        let Some(indexed) = history.last_op(seq)? else { continue };
        for step in history.record(indexed.pos)?.op().map(|op| op.steps()).unwrap_or_default() {
            changed.extend(step.path().prefixes());
            changed.extend(step.renamed_from().into_iter().flat_map(RelPath::prefixes));
        }
    }
    let arguments = Arguments::read_already(invocation, words)?;
    let mut meant = Vec::new();
    for (path, meaning) in paths.into_iter().zip(&arguments.meanings) {
        let Meaning::Glob(glob) = meaning else {
            meant.push(path);
            continue;
        };
        let mut matching = arguments.expand(glob, Star::WithinName)?;
        matching.retain(|path| changed.contains(path));
        if matching.is_empty() {
            return Err(Error::of(ErrorKind::NotFound, format!("these changes are to no path that matches {glob}"))
                .hint("--dry-run without paths lists what they are to"));
        }
        meant.extend(matching);
    }
    Ok(meant)
}
