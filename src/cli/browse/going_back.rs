//! What restoring or undoing an item means.

use super::page::{self, Item};
use crate::cli::listing;
use crate::operations::log::{Fold, LoggedSave};
use crate::operations::revert::Changes;
use crate::operations::timeline::{Revert, Timeline};
use crate::operations::{RelPath, Save, SaveKind, Seq};
use crate::{Error, ErrorKind, Result, text};

/// A revert, and the words for it.
#[derive(Clone)]
pub(super) struct Intent {
    pub revert: Revert,
    /// Such as "Restore" and "restored".
    pub verb: &'static str,
    pub done: &'static str,
    pub object: String,
}

impl Intent {
    /// Without paths, it is of all that is being browsed.
    fn restore(paths: Vec<RelPath>, at: Seq) -> Self {
        let names: Vec<String> = paths.iter().filter(|path| !path.is_root()).map(RelPath::to_string).collect();
        let what = match names.len() {
            0 => "everything".into(),
            1 | 2 => names.join(" and "),
            count => text::count(count, "path"),
        };
        let object = format!("{what} as of {at}");
        Self { revert: Revert::Restore { paths, at }, verb: "Restore", done: "restored", object }
    }

    pub(super) fn redo() -> Self {
        Self { revert: Revert::Redo, verb: "Redo", done: "redid", object: "what was undone last".into() }
    }

    /// Makes the item as it shows. For what was deleted, that is as it was last.
    pub(super) fn restore_to(timeline: &Timeline, item: &Item) -> Result<Self> {
        match item {
            Item::Save(logged) if is_deletion(logged) => Self::restore_before(timeline, item),
            Item::Save(logged) => Ok(Self::restore(paths_of(timeline, logged, logged.save.seq)?, logged.save.seq)),
            _ => Ok(Self::restore(item.path().into_iter().cloned().collect(), item.seq())),
        }
    }

    pub(super) fn restore_before(timeline: &Timeline, item: &Item) -> Result<Self> {
        let logged = save_of(item)?;
        let before = match &logged.fold {
            Some(Fold::Run(run)) => run.seq,
            Some(Fold::Git(saves) | Fold::Burst(saves, _)) => saves.before,
            None => timeline.moment_before(&logged.save)?,
        };
        let mut paths = paths_of(timeline, logged, before)?;
        if logged.fold.is_none() {
            paths.extend(logged.save.old_path().cloned());
        }
        Ok(Self::restore(paths, before))
    }

    pub(super) fn undo(item: &Item) -> Result<Self> {
        let logged = save_of(item)?;
        let save = &logged.save;
        let span =
            |before: Seq, process| Changes::Span { from: before.to_string(), to: Some(save.seq.to_string()), process };
        let (changes, dir, object) = match &logged.fold {
            None => (Changes::Save(save.seq), None, format!("save {} of {}", save.seq, save.path)),
            Some(Fold::Run(run)) => (Changes::Run(Some(run.id)), None, listing::name_of_run(run)),
            Some(Fold::Git(saves)) => {
                (span(saves.before, None), Some(saves.dir.clone()), text::count(saves.count, "change"))
            }
            Some(Fold::Burst(saves, _)) => {
                let changes = span(saves.before, Some(save.process.name.clone()));
                (changes, Some(saves.dir.clone()), text::count(saves.count, "change"))
            }
        };
        Ok(Self { revert: Revert::Undo { changes, dir }, verb: "Undo", done: "undid", object })
    }
}

fn save_of(item: &Item) -> Result<&LoggedSave> {
    match item {
        Item::Save(logged) => Ok(logged),
        _ => Err(Error::of(ErrorKind::Invalid, "this is no save and no run").hint("r restores what is selected")),
    }
}

fn is_deletion(logged: &LoggedSave) -> bool {
    match &logged.fold {
        None => logged.save.kind == SaveKind::Delete,
        Some(Fold::Burst(_, kind)) => *kind == Some(SaveKind::Delete),
        Some(Fold::Git(_) | Fold::Run(_)) => false,
    }
}

/// Of a group, only the paths that it has changed.
fn paths_of(timeline: &Timeline, logged: &LoggedSave, at: Seq) -> Result<Vec<RelPath>> {
    let fold = match &logged.fold {
        None => return Ok(vec![logged.save.path.clone()]),
        Some(Fold::Git(saves)) => return Ok(vec![saves.dir.clone()]),
        Some(fold) => fold,
    };
    // A run may have gone on during a burst.
    let is_its_own = |save: &Save| matches!(fold, Fold::Run(_)) || save.process.run == logged.save.process.run;
    let paths = timeline.paths_saved(&page::inside(&timeline.first_view, logged, fold), is_its_own, at)?;
    if paths.is_empty() {
        return Err(Error::of(ErrorKind::NotFound, format!("none of its paths existed at {at}, or does now"))
            .hint("Enter lists its saves"));
    }
    Ok(paths)
}
