//! What stands below the list: the selected item in full, what is about to be done, or why it was not.

use super::page::{self, Item, Page, Source};
use crate::cli::colour::Ink;
use crate::cli::{listing, output, patches};
use crate::operations::diff::FilePatch;
use crate::operations::log::{Fold, LogItem, LoggedSave};
use crate::operations::revert::{Question, Reverted};
use crate::operations::timeline::{Timeline, View};
use crate::operations::{RelPath, SaveKind, Seq};
use crate::text::{decoding, lines};
use crate::{Error, Result, text, time};

/// A run that spans more seqs than this is shown as a list, since comparing it would take too long.
const LONGEST_COMPARED_RUN: u64 = 5000;
/// How many of the saves in a fold are listed, and how many steps are spent on finding them.
const LISTED: usize = 100;
/// How many lines are shown above one that a search has found.
const LEAD: usize = 3;

#[derive(Default)]
pub(super) struct Preview {
    pub title: String,
    /// Safe for a terminal.
    pub lines: Vec<(Ink, String)>,
    /// The first line on the screen.
    pub scroll: usize,
}

impl Preview {
    fn new(title: String, lines: Vec<(Ink, String)>) -> Self {
        Self { title, lines, scroll: 0 }
    }

    pub(super) fn of_selected(timeline: &Timeline, page: &Page) -> Result<Self> {
        let Some(item) = page.selected() else { return Ok(Self::default()) };
        match item {
            Item::Save(logged) => of_save(timeline, page, logged),
            Item::Mark { name, seq, time } => {
                let title = format!("mark {} at {seq}, {}", text::escape(name.as_bytes()), time::local(*time));
                Ok(Self::new(title, remark("Enter shows the files of this moment, and r restores them")))
            }
            Item::Line(found) => {
                let mut preview = of_file(timeline, &found.path, found.last_seq)?;
                let place = (found.line as usize).saturating_sub(1);
                if let Some((ink, _)) = preview.lines.get_mut(place) {
                    *ink = Ink::Yellow;
                    preview.scroll = place.saturating_sub(LEAD);
                }
                Ok(preview)
            }
            Item::File { entry, at, .. } if entry.is_dir => Ok(Self::new(
                format!("{}/ as of {at}", entry.path),
                remark("Enter opens or closes it, and r restores it"),
            )),
            Item::File { entry, at, .. } => of_file(timeline, &entry.path, *at),
        }
    }

    pub(super) fn of_revert(title: &str, reverted: &Reverted) -> Self {
        let mut lines: Vec<(Ink, String)> = Vec::new();
        lines.extend(reverted.warnings.iter().map(|warning| (Ink::Yellow, format!("warning: {warning}"))));
        lines.extend(reverted.notes.iter().map(|note| (Ink::Plain, note.clone())));
        if let Err(error) = reverted.require_whole() {
            lines.extend(error.message.lines().map(|line| (Ink::Red, line.into())));
        }
        let changes = listing::of_changes(&reverted.changes);
        lines.extend(changes.iter().map(|line| (Ink::of_kind(line.kind), line.to_string())));
        Self::new(title.into(), lines)
    }

    pub(super) fn of_question(question: &Question) -> Self {
        match question {
            Question::Hunk { path, hunk } => {
                Self::new(format!("Would change in {path}"), patches::lines(hunk).collect())
            }
            Question::Whole(what) => Self::new("Would change".into(), vec![(Ink::Plain, what.clone())]),
        }
    }

    pub(super) fn of_error(error: &Error) -> Self {
        let mut lines: Vec<(Ink, String)> = error.message.lines().map(|line| (Ink::Red, line.into())).collect();
        let hint = error.hint.as_ref().map(|hint| format!("hint: {hint}")).unwrap_or_default();
        lines.extend(hint.lines().map(|line| (Ink::Plain, line.into())));
        Self::new("Error".into(), lines)
    }
}

fn remark(text: &str) -> Vec<(Ink, String)> {
    vec![(Ink::Faint, text.into())]
}

fn of_file(timeline: &Timeline, path: &RelPath, at: Seq) -> Result<Preview> {
    let title = format!("{path} as of {at}");
    let Some(text) = timeline.text(path, at)? else { return Ok(Preview::new(title, remark("a binary file"))) };
    let numbered = (1..).zip(lines::split(&text)).map(|(number, line): (u64, _)| {
        (Ink::Plain, format!("{number:>4}  {}", output::safe(decoding::without_ending(line))))
    });
    Ok(Preview::new(title, numbered.collect()))
}

fn of_save(timeline: &Timeline, page: &Page, logged: &LoggedSave) -> Result<Preview> {
    let save = &logged.save;
    let mut subject = listing::of_save(logged).subject;
    let mut lines = Vec::new();
    if let Some(Fold::Run(run)) = &logged.fold {
        // The list has room only for the start of a command or a prompt.
        lines.push((Ink::Magenta, subject));
        subject = listing::name_of_run(run);
    }
    let changes = match (&logged.fold, &page.source) {
        (Some(Fold::Run(run)), _) if save.seq.0.saturating_sub(run.seq.0) <= LONGEST_COMPARED_RUN => {
            of_patches(&timeline.patches_of_run(run.id)?)
        }
        (Some(fold), Source::Saves(view)) => first_saves(timeline, &page::inside(view, logged, fold))?,
        _ => match timeline.patch(save)? {
            Some(patch) => hunks(&patch),
            None if save.is_thinned() => remark("these versions have been thinned out"),
            None if save.is_dir || save.kind == SaveKind::Rename => remark(&listing::of_save(logged).to_string()),
            None => remark("no change of content to show"),
        },
    };
    lines.extend(changes);
    Ok(Preview::new(format!("{subject}, {}", time::local(save.time)), lines))
}

fn of_patches(patches: &[FilePatch]) -> Vec<(Ink, String)> {
    let mut lines = Vec::new();
    for patch in patches {
        lines.push((Ink::Bold, patch.path.to_string()));
        lines.extend(hunks(patch));
    }
    if lines.is_empty() { remark("it left no file changed outside .git; Enter lists its saves") } else { lines }
}

/// A patch without the lines that only repeat its path, since a small screen has no room for them.
fn hunks(patch: &FilePatch) -> Vec<(Ink, String)> {
    let repeats_path = |line: &str| ["diff ", "index ", "--- ", "+++ "].iter().any(|start| line.starts_with(start));
    patches::lines(&patch.text).filter(|(ink, line)| *ink != Ink::Bold || !repeats_path(line)).collect()
}

fn first_saves(timeline: &Timeline, view: &View) -> Result<Vec<(Ink, String)>> {
    let mut lines = Vec::new();
    let mut reading = timeline.read(view)?;
    for _ in 0..LISTED {
        let has_more = timeline.read_on(&mut reading, |item| {
            if let LogItem::Save(logged) = item {
                let line = listing::of_save(&logged);
                lines.push((Ink::of_kind(line.kind), line.to_string()));
            }
        })?;
        if !has_more {
            return Ok(lines);
        }
    }
    if let Some(fold) = timeline.unfinished(&reading)? {
        lines.push((Ink::Plain, format!("{} so far", listing::of_save(&fold))));
    }
    lines.extend(remark("Enter lists them all"));
    Ok(lines)
}
