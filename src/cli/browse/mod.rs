//! A timeline in the terminal. This file has what it shows and does; `view` draws it.

mod view;

use std::collections::HashSet;
use std::io::IsTerminal;
use std::path::PathBuf;

use everfs::history::{History, Moments};
use everfs::opcode::{RelPath, Seq};
use everfs::revert::Planner;
use everfs::store::index::{Save, SaveKind};
use everfs::{Error, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ratatui::widgets::TableState;

use super::diff::side;
use super::patch::FilePatch;
use super::recorded::Recorded;
use super::restore;
use super::target::Place;
use super::timeline::Row;

/// The newest saves, up to this many, are shown.
const MAX_SAVES: usize = 50_000;
const PAGE: isize = 15;

/// Browse history in the terminal: a timeline, each save's diff, deleted files, and restoring
#[derive(clap::Args)]
pub struct Args {
    /// A file or directory [default: everything]
    path: Option<PathBuf>,
}

struct Browser {
    recorded: Recorded,
    top: RelPath,
    history: History,
    only_deleted: bool,
    rows: Vec<Row>,
    table: TableState,
    preview: Vec<String>,
    scroll: u16,
    /// The restore that is waiting for a yes.
    asking: Option<(RelPath, Seq)>,
    message: String,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let (recorded, top) = Recorded::with_path(place, args.path.as_deref())?;
    if !std::io::stdout().is_terminal() || !std::io::stdin().is_terminal() {
        return Err(Error::new("browse needs a terminal").hint("`everfs log` and `everfs diff` print the same as text"));
    }
    let history = recorded.history()?;
    let (rows, table, preview, message) = Default::default();
    let mut browser =
        Browser { recorded, top, history, only_deleted: false, rows, table, preview, scroll: 0, asking: None, message };
    browser.load()?;
    let outcome = ratatui::try_init().map_err(Error::from).and_then(|mut terminal| browser.interact(&mut terminal));
    let _ = ratatui::try_restore();
    outcome
}

impl Browser {
    fn interact(&mut self, terminal: &mut DefaultTerminal) -> Result<()> {
        loop {
            terminal.draw(|frame| view::draw(frame, self))?;
            let Event::Key(key) = event::read()? else { continue };
            let interrupted = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
            if interrupted || (self.asking.is_none() && matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)) {
                return Ok(());
            }
            self.message.clear();
            if let Err(error) = self.press(key) {
                self.message = format!("error: {error}");
            }
        }
    }

    fn press(&mut self, key: KeyEvent) -> Result<()> {
        if let Some((path, seq)) = self.asking.take() {
            return if key.code == KeyCode::Char('y') { self.restore(&path, seq) } else { Ok(()) };
        }
        match key.code {
            KeyCode::Down | KeyCode::Char('j') => self.select(1),
            KeyCode::Up | KeyCode::Char('k') => self.select(-1),
            KeyCode::PageDown => self.select(PAGE),
            KeyCode::PageUp => self.select(-PAGE),
            KeyCode::End | KeyCode::Char('G') => self.select(isize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.select(isize::MIN),
            KeyCode::Char(' ') => {
                self.scroll = self
                    .scroll
                    .saturating_add(PAGE as u16)
                    .min(self.preview.len().saturating_sub(1).try_into().unwrap_or(u16::MAX))
            }
            KeyCode::Char('b') => self.scroll = self.scroll.saturating_sub(PAGE as u16),
            KeyCode::Char('d') => {
                self.only_deleted = !self.only_deleted;
                return self.load();
            }
            KeyCode::Char('l') => return self.load(),
            KeyCode::Char('r') => self.asking = self.selected().map(|row| row.restorable(&self.history)).transpose()?,
            _ => {}
        }
        Ok(())
    }

    fn selected(&self) -> Option<&Row> {
        self.rows.get(self.table.selected()?)
    }

    fn load(&mut self) -> Result<()> {
        self.history = self.recorded.history()?;
        let (mut rows, mut listed) = (Vec::<Row>::new(), HashSet::new());
        self.history.log(&self.top, Seq::ZERO, |save| {
            let wanted = !self.only_deleted || self.history.is_still_deleted(&save, &mut listed)?;
            if wanted && !rows.last_mut().is_some_and(|last| last.absorb(&save)) {
                rows.push(Row::new(save, &self.top));
            }
            Ok(rows.len() < MAX_SAVES)
        })?;
        (self.rows, self.table) = (rows, TableState::default());
        self.select(0);
        Ok(())
    }

    fn select(&mut self, by: isize) {
        let at = self.table.selected().unwrap_or(0).saturating_add_signed(by);
        self.table.select(self.rows.len().checked_sub(1).map(|last| at.min(last)));
        let preview = self
            .selected()
            .map(|row| row.preview(&self.history).unwrap_or_else(|error| vec![format!("error: {error}")]));
        (self.preview, self.scroll) = (preview.unwrap_or_default(), 0);
    }

    fn restore(&mut self, path: &RelPath, seq: Seq) -> Result<()> {
        let (history, root) = self.recorded.before_changing()?;
        let plan = Planner::new(&history).restore(&root, path, Moments::of(&history).moment(&seq.to_string())?)?;
        let done = restore::apply(&self.recorded, &history, &root, &plan)?;
        self.message = format!("restored {path} as of {seq}: {done}");
        self.load().and(restore::check_whole(&plan))
    }
}

impl Row {
    /// What restoring this row means. For a deletion, that is the moment before it.
    fn restorable(&self, history: &History) -> Result<(RelPath, Seq)> {
        let Save { path, seq, kind, .. } = &self.save;
        Ok(match &self.folded {
            Some((git, _)) => (git.clone(), *seq),
            None if *kind == SaveKind::Delete => (path.clone(), Moments::of(history).kept_at(seq.previous())?),
            None => (path.clone(), *seq),
        })
    }

    fn preview(&self, history: &History) -> Result<Vec<String>> {
        let save = &self.save;
        if self.folded.is_some() || save.is_dir || save.kind == SaveKind::Rename {
            let (kind, subject) = self.describe();
            return Ok(vec![format!("{kind} {subject}")]);
        }
        let mut earlier = None;
        history.log(&save.path, Seq::ZERO, |other| {
            earlier = (other.seq < save.seq).then_some(other);
            Ok(earlier.is_none())
        })?;
        let old = earlier.map(|earlier| history.index.entry_at(&earlier.path, earlier.seq)).transpose()?.flatten();
        let (old, new) =
            (side(history, old.as_ref())?, side(history, history.index.entry_at(&save.path, save.seq)?.as_ref())?);
        let patch = FilePatch::new(save.path.as_bytes(), old.as_ref(), new.as_ref());
        let lines: Vec<String> =
            patch.safe_lines().take(u16::MAX.into()).map(|line| line.replace('\t', "    ")).collect();
        Ok(if lines.is_empty() { vec!["the content is the same as before".into()] } else { lines })
    }
}
