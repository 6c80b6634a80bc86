//! One list in the browser: of saves, of lines that a search has found, or of the files of a moment.

use std::time::{Duration, Instant};

use crate::Result;
use crate::operations::grep::FoundLine;
use crate::operations::log::{Fold, Folding, LogItem, LoggedSave};
use crate::operations::timeline::{Reading, Timeline, TreeEntry, View};
use crate::operations::{RelPath, Seq};

/// Saves are read this far beyond the cursor.
const READ_AHEAD: usize = 200;
/// No list is longer. A filter or a jump reaches the rest.
const MOST_ITEMS: usize = 100_000;
/// Reading pauses after this long, so that the screen and the keys keep up.
const TURN: Duration = Duration::from_millis(30);

pub(super) enum Item {
    Save(Box<LoggedSave>),
    Mark { name: String, seq: Seq, time: i64 },
    Line(FoundLine),
    File { entry: TreeEntry, at: Seq, is_open: bool },
}

impl Item {
    pub(super) fn of(item: LogItem) -> Self {
        match item {
            LogItem::Save(logged) => Self::Save(Box::new(logged)),
            LogItem::Mark(mark) => Self::Mark { name: mark.name, seq: mark.seq, time: mark.time },
        }
    }

    /// The moment that it stands for.
    pub(super) fn seq(&self) -> Seq {
        match self {
            Self::Save(logged) => logged.last_seq.unwrap_or(logged.save.seq),
            Self::Mark { seq, .. } | Self::File { at: seq, .. } => *seq,
            Self::Line(found) => found.last_seq,
        }
    }

    pub(super) fn path(&self) -> Option<&RelPath> {
        match self {
            Self::Save(logged) if logged.fold.is_none() => Some(&logged.save.path),
            Self::Line(FoundLine { path, .. }) | Self::File { entry: TreeEntry { path, .. }, .. } => Some(path),
            Self::Save(_) | Self::Mark { .. } => None,
        }
    }
}

#[derive(Clone)]
pub(super) enum Source {
    Saves(View),
    Search(String),
    Tree(Seq),
}

/// The saves that a fold, listed in `outer`, stands for.
pub(super) fn inside(outer: &View, logged: &LoggedSave, fold: &Fold) -> View {
    let until = logged.save.seq;
    match fold {
        Fold::Run(run) => View { run: Some(run.id), folding: Folding::Runs, ..outer.clone() },
        Fold::Burst(saves, _) => View { since: saves.before, until, folding: Folding::Noise, ..outer.clone() },
        Fold::Git(saves) => View {
            since: saves.before,
            until,
            dir: Some(saves.dir.clone()),
            folding: Folding::Nothing,
            ..outer.clone()
        },
    }
}

pub(super) struct Page {
    pub title: String,
    pub source: Source,
    pub items: Vec<Item>,
    /// `None` once all has been read.
    reading: Option<Reading>,
    /// The last item is a fold whose beginning has not been reached yet.
    is_last_unfinished: bool,
    /// Where the cursor is to be. That may not have been read yet.
    wanted: usize,
    /// The first item on the screen.
    pub first_shown: usize,
}

impl Page {
    pub(super) fn open(timeline: &Timeline, title: String, source: Source) -> Result<Self> {
        let items = Vec::new();
        let mut page =
            Self { title, source, items, reading: None, is_last_unfinished: false, wanted: 0, first_shown: 0 };
        match &page.source {
            Source::Saves(view) => page.reading = Some(timeline.read(view)?),
            Source::Search(pattern) => {
                page.items.extend(timeline.search(pattern, MOST_ITEMS)?.into_iter().map(Item::Line));
            }
            Source::Tree(at) => page.items = files_in(timeline, &RelPath::ROOT, *at)?,
        }
        page.read_on(timeline)?;
        Ok(page)
    }

    /// Reads it anew, after history has grown. The past that a tree shows stays as it is.
    pub(super) fn refresh(&mut self, timeline: &Timeline) -> Result<()> {
        if matches!(self.source, Source::Tree(_)) {
            return Ok(());
        }
        let cursor = self.cursor();
        *self = Self::open(timeline, self.title.clone(), self.source.clone())?;
        if matches!(self.source, Source::Search(_)) {
            self.select(cursor);
        }
        Ok(())
    }

    pub(super) fn cursor(&self) -> usize {
        self.wanted.min(self.items.len().saturating_sub(1))
    }

    pub(super) fn selected(&self) -> Option<&Item> {
        self.items.get(self.cursor())
    }

    pub(super) fn select(&mut self, item: usize) {
        self.wanted = item;
    }

    /// Whether there may be more items than it has.
    pub(super) fn is_partial(&self) -> bool {
        self.reading.is_some() || self.is_full()
    }

    pub(super) fn is_full(&self) -> bool {
        self.items.len() >= MOST_ITEMS
    }

    pub(super) fn is_unfinished(&self, item: usize) -> bool {
        self.is_last_unfinished && item + 1 == self.items.len()
    }

    pub(super) fn wants_more(&self) -> bool {
        self.reading.is_some() && !self.is_full() && self.items.len() <= self.wanted.saturating_add(READ_AHEAD)
    }

    /// Takes one turn.
    pub(super) fn read_on(&mut self, timeline: &Timeline) -> Result<()> {
        let began = Instant::now();
        // After a failure, it is not tried again.
        let Some(mut reading) = self.reading.take() else { return Ok(()) };
        if std::mem::take(&mut self.is_last_unfinished) {
            self.items.pop();
        }
        while timeline.read_on(&mut reading, |item| self.items.push(Item::of(item)))? {
            if self.items.len() > self.wanted.saturating_add(READ_AHEAD) || began.elapsed() > TURN {
                if let Some(fold) = timeline.unfinished(&reading)? {
                    self.items.push(Item::Save(Box::new(fold)));
                    self.is_last_unfinished = true;
                }
                self.reading = Some(reading);
                break;
            }
        }
        Ok(())
    }

    /// Reads until the selected item is whole, as it must be before anything is done with it.
    pub(super) fn finish_selected(&mut self, timeline: &Timeline) -> Result<()> {
        self.wanted = self.cursor();
        while self.reading.is_some() && self.is_unfinished(self.wanted) {
            self.read_on(timeline)?;
        }
        Ok(())
    }

    /// Opens or closes the selected directory of a tree.
    pub(super) fn toggle(&mut self, timeline: &Timeline) -> Result<()> {
        let cursor = self.cursor();
        let Some(Item::File { entry, at, is_open }) = self.items.get_mut(cursor) else { return Ok(()) };
        if !entry.is_dir {
            return Ok(());
        }
        let dir = entry.path.clone();
        let held = if *is_open { Vec::new() } else { files_in(timeline, &dir, *at)? };
        *is_open = !*is_open;
        let below = &self.items[cursor + 1..];
        let shown = below.iter().take_while(|item| item.path().is_some_and(|path| path.starts_with(&dir))).count();
        self.items.splice(cursor + 1..cursor + 1 + shown, held);
        self.wanted = cursor;
        Ok(())
    }

    /// In a tree that has just been opened, selects `path` or as much of it as there is.
    pub(super) fn reveal(&mut self, timeline: &Timeline, path: &RelPath) -> Result<()> {
        for prefix in path.prefixes() {
            let Some(place) = self.items.iter().position(|item| item.path() == Some(&prefix)) else { break };
            self.wanted = place;
            if prefix != *path {
                self.toggle(timeline)?;
            }
        }
        Ok(())
    }
}

fn files_in(timeline: &Timeline, dir: &RelPath, at: Seq) -> Result<Vec<Item>> {
    Ok(timeline.children(dir, at)?.into_iter().map(|entry| Item::File { entry, at, is_open: false }).collect())
}
