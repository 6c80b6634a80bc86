//! What the browser shows, and what each key does to that.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use crate::Result;
use crate::cli::listing::Row;
use crate::cli::{output, reverted};
use crate::operations::log::SaveFilter;
use crate::operations::timeline::Timeline;
use crate::operations::{RelPath, SaveKind, Seq};

/// The newest saves, up to this many, are shown.
const MAX_SAVES: usize = 50_000;
const PAGE: usize = 15;

#[derive(PartialEq, Eq)]
pub(super) enum AfterKey {
    Stay,
    Quit,
}

/// A restore that is waiting for a yes.
pub(super) struct PendingRestore {
    pub path: RelPath,
    pub seq: Seq,
}

pub(super) struct Browser {
    timeline: Timeline,
    pub selection: SaveFilter,
    pub rows: Vec<Row>,
    pub cursor: usize,
    /// The first row on the screen.
    pub first_shown: usize,
    pub preview: Vec<String>,
    /// The first line of the preview on the screen.
    pub scroll: usize,
    pub question: Option<PendingRestore>,
    pub message: String,
}

impl Browser {
    pub(super) fn new(timeline: Timeline) -> Result<Self> {
        let mut browser = Self {
            timeline,
            selection: SaveFilter::Everything,
            rows: Vec::new(),
            cursor: 0,
            first_shown: 0,
            preview: Vec::new(),
            scroll: 0,
            question: None,
            message: String::new(),
        };
        browser.load()?;
        Ok(browser)
    }

    pub(super) fn selected(&self) -> Option<&Row> {
        self.rows.get(self.cursor)
    }

    pub(super) fn press(&mut self, key: KeyEvent) -> AfterKey {
        let interrupted = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
        if interrupted || (self.question.is_none() && matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)) {
            return AfterKey::Quit;
        }
        self.message.clear();
        let outcome = match self.question.take() {
            Some(question) if key.code == KeyCode::Char('y') => self.restore(&question),
            Some(_) => Ok(()),
            None => self.act(key.code),
        };
        if let Err(error) = outcome {
            self.message = format!("error: {error}");
        }
        AfterKey::Stay
    }

    fn act(&mut self, key: KeyCode) -> Result<()> {
        match key {
            KeyCode::Down | KeyCode::Char('j') => self.select(self.cursor + 1),
            KeyCode::Up | KeyCode::Char('k') => self.select(self.cursor.saturating_sub(1)),
            KeyCode::PageDown => self.select(self.cursor + PAGE),
            KeyCode::PageUp => self.select(self.cursor.saturating_sub(PAGE)),
            KeyCode::End | KeyCode::Char('G') => self.select(usize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.select(0),
            KeyCode::Char(' ') => self.scroll = (self.scroll + PAGE).min(self.preview.len().saturating_sub(1)),
            KeyCode::Char('b') => self.scroll = self.scroll.saturating_sub(PAGE),
            KeyCode::Char('d') => {
                self.selection = match self.selection {
                    SaveFilter::Everything => SaveFilter::Deleted,
                    SaveFilter::Deleted => SaveFilter::Everything,
                };
                self.load()?;
            }
            KeyCode::Char('l') => self.load()?,
            KeyCode::Char('r') => {
                if let Some(row) = self.selected() {
                    self.question = Some(self.question_for(row)?);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn load(&mut self) -> Result<()> {
        let mut rows: Vec<Row> = Vec::new();
        self.timeline.load(self.selection, |logged| {
            if !rows.last_mut().is_some_and(|last| last.absorb(&logged)) {
                rows.push(Row::new(logged));
            }
            rows.len() < MAX_SAVES
        })?;
        self.rows = rows;
        self.first_shown = 0;
        self.select(0);
        Ok(())
    }

    fn select(&mut self, row: usize) {
        self.cursor = row.min(self.rows.len().saturating_sub(1));
        self.scroll = 0;
        self.preview = match self.selected() {
            Some(row) => self.preview_of(row).unwrap_or_else(|error| vec![format!("error: {error}")]),
            None => Vec::new(),
        };
    }

    fn preview_of(&self, row: &Row) -> Result<Vec<String>> {
        let save = &row.newest.save;
        if row.newest.git_dir.is_some() || save.is_dir || save.kind == SaveKind::Rename {
            let line = row.line();
            return Ok(vec![format!("{} {}", line.kind, line.subject)]);
        }
        let Some(patch) = self.timeline.patch(save)? else {
            return Ok(vec!["the content is the same as before".into()]);
        };
        Ok(output::safe_lines(&patch.text).take(u16::MAX.into()).map(|line| line.replace('\t', "    ")).collect())
    }

    /// What restoring a row means. For a deletion, that is the moment before it.
    fn question_for(&self, row: &Row) -> Result<PendingRestore> {
        let save = &row.newest.save;
        if let Some(git_dir) = &row.newest.git_dir {
            return Ok(PendingRestore { path: git_dir.clone(), seq: save.seq });
        }
        let seq = if save.kind == SaveKind::Delete { self.timeline.moment_before(save)? } else { save.seq };
        Ok(PendingRestore { path: save.path.clone(), seq })
    }

    fn restore(&mut self, PendingRestore { path, seq }: &PendingRestore) -> Result<()> {
        let restored = self.timeline.restore(path, *seq)?;
        self.message = format!("restored {path} as of {seq}: {}", reverted::summary(&restored));
        self.load()?;
        restored.require_whole()
    }
}
