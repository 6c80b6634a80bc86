//! What restoring or undoing an item means.

use super::page::Item;
use crate::cli::listing;
use crate::operations::log::{Fold, LoggedSave};
use crate::operations::revert::Changes;
use crate::operations::timeline::{Revert, Timeline};
use crate::operations::{RelPath, SaveKind, Seq};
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
        let what = if names.is_empty() { "everything".into() } else { names.join(" and ") };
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
            Item::Save(logged) => Ok(Self::restore(paths_of(logged), logged.save.seq)),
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
        let mut paths = paths_of(logged);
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

fn paths_of(logged: &LoggedSave) -> Vec<RelPath> {
    match &logged.fold {
        None => vec![logged.save.path.clone()],
        Some(Fold::Git(saves) | Fold::Burst(saves, _)) if !saves.dir.is_root() => vec![saves.dir.clone()],
        Some(_) => Vec::new(),
    }
}
