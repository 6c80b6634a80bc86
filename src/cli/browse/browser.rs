//! What the browser shows, and what each key does to that.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::going_back::Intent;
use super::page::{self, Item, Page, Source};
use super::preview::Preview;
use crate::cli::{listing, reverted};
use crate::operations::log::{Fold, Folding, SaveFilter};
use crate::operations::revert::{Effect, Question, Reverted};
use crate::operations::timeline::{Timeline, View};
use crate::operations::{RunId, Seq};
use crate::{Error, Result, text, time};

#[derive(PartialEq, Eq)]
pub(super) enum AfterKey {
    Stay,
    Quit,
}

/// What a line of typing is for.
#[derive(Clone, Copy)]
pub(super) enum Prompt {
    Search,
    Filter,
    Time,
}

pub(super) enum Mode {
    Browsing,
    Help,
    Typing(Prompt, String),
    /// With its dry run, which the preview has.
    Confirming(Intent, Reverted),
    /// The preview has the part `shown` of an undo.
    Choosing {
        intent: Intent,
        parts: Vec<Question>,
        shown: usize,
    },
}

type Job = Box<dyn FnOnce(&mut Browser) -> Result<()>>;

pub(super) struct Browser {
    timeline: Timeline,
    pub page: Page,
    /// Where Esc leads back to, last first. Each says whether history has grown since it was read.
    earlier: Vec<(Page, bool)>,
    /// `None` while it is still to be made.
    pub preview: Option<Preview>,
    pub mode: Mode,
    pub message: String,
    pub undone_runs: Vec<RunId>,
    /// How many lines the list and the preview had on the screen last.
    pub list_height: usize,
    pub preview_height: usize,
    /// What a key has asked for and may take a while. The message says so meanwhile.
    job: Option<Job>,
    warnings: Rc<RefCell<Vec<String>>>,
}

impl Browser {
    pub(super) fn new(timeline: Timeline, warnings: Rc<RefCell<Vec<String>>>) -> Result<Self> {
        Ok(Self {
            page: Page::open(&timeline, "Saves".into(), Source::Saves(timeline.first_view.clone()))?,
            undone_runs: timeline.undone_runs()?,
            timeline,
            earlier: Vec::new(),
            preview: None,
            mode: Mode::Browsing,
            message: String::new(),
            list_height: 1,
            preview_height: 1,
            job: None,
            warnings,
        })
    }

    /// Returns whether there was one.
    pub(super) fn run_job(&mut self) -> bool {
        let Some(job) = self.job.take() else { return false };
        self.message.clear();
        let outcome = job(self);
        self.show(outcome);
        true
    }

    fn start(&mut self, doing: &str, job: impl FnOnce(&mut Self) -> Result<()> + 'static) {
        self.message = format!("{doing}…");
        self.job = Some(Box::new(job));
    }

    fn show(&mut self, outcome: Result<()>) {
        if let Some(warning) = self.warnings.take().pop().filter(|_| self.message.is_empty()) {
            self.message = format!("warning: {warning}");
        }
        if let Err(error) = outcome {
            self.message = format!("error: {}", error.message.lines().next().unwrap_or_default());
            self.preview = Some(Preview::of_error(&error));
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.preview.is_none() || self.page.wants_more()
    }

    /// Takes one short turn at what is left to do.
    pub(super) fn work(&mut self) {
        if self.preview.is_none() {
            let preview = Preview::of_selected(&self.timeline, &self.page);
            self.preview = Some(preview.unwrap_or_else(|error| Preview::of_error(&error)));
            return;
        }
        let cursor = self.page.cursor();
        let was_settled = self.page.selected().is_some() && !self.page.is_unfinished(cursor);
        let outcome = self.page.read_on(&self.timeline);
        let has_moved = self.page.cursor() != cursor || (!was_settled && !self.page.is_unfinished(cursor));
        if has_moved && matches!(self.mode, Mode::Browsing) {
            self.preview = None;
        }
        if self.page.is_full() {
            self.message = "the list ends here; t jumps further back".into();
        }
        self.show(outcome);
    }

    pub(super) fn press(&mut self, key: KeyEvent) -> AfterKey {
        let has_control = key.modifiers.contains(KeyModifiers::CONTROL);
        let is_browsing = matches!(self.mode, Mode::Browsing);
        let is_last_escape = key.code == KeyCode::Esc && self.earlier.is_empty();
        let is_interrupt = has_control && key.code == KeyCode::Char('c');
        if is_interrupt || (is_browsing && (key.code == KeyCode::Char('q') || is_last_escape)) {
            return AfterKey::Quit;
        }
        if has_control {
            if let (Mode::Typing(_, typed), KeyCode::Char('u')) = (&mut self.mode, key.code) {
                typed.clear();
            }
            return AfterKey::Stay;
        }
        if !matches!(self.mode, Mode::Typing(..) | Mode::Help) && self.scroll(key.code) {
            return AfterKey::Stay;
        }
        self.message.clear();
        match std::mem::replace(&mut self.mode, Mode::Browsing) {
            Mode::Browsing => self.act(key.code),
            Mode::Help => {}
            Mode::Typing(prompt, typed) => self.type_in(prompt, typed, key.code),
            Mode::Confirming(intent, planned) if key.code == KeyCode::Char('y') => {
                self.start("working", move |browser| browser.carry_out_as(intent, &planned));
            }
            Mode::Confirming(..) => self.cancel(),
            Mode::Choosing { intent, parts, shown } => self.choose(intent, parts, shown, key.code),
        }
        AfterKey::Stay
    }

    /// Returns whether the key was one that scrolls the preview.
    fn scroll(&mut self, key: KeyCode) -> bool {
        let Some(preview) = &mut self.preview else { return false };
        let last = preview.lines.len().saturating_sub(1);
        preview.scroll = match key {
            KeyCode::Char(' ') if preview.scroll + self.preview_height > last => preview.scroll,
            KeyCode::Char(' ') => preview.scroll + self.preview_height,
            KeyCode::Char('b') => preview.scroll.saturating_sub(self.preview_height),
            KeyCode::Char('J') => last.min(preview.scroll + 1),
            KeyCode::Char('K') => preview.scroll.saturating_sub(1),
            _ => return false,
        };
        true
    }

    fn act(&mut self, key: KeyCode) {
        let cursor = self.page.cursor();
        match key {
            KeyCode::Down | KeyCode::Char('j') => self.select(cursor + 1),
            KeyCode::Up | KeyCode::Char('k') => self.select(cursor.saturating_sub(1)),
            KeyCode::PageDown => self.select(cursor + self.list_height),
            KeyCode::PageUp => self.select(cursor.saturating_sub(self.list_height)),
            KeyCode::End | KeyCode::Char('G') => self.select(usize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.select(0),
            KeyCode::Enter | KeyCode::Right => self.start("reading", Self::open_selected),
            KeyCode::Esc | KeyCode::Left | KeyCode::Backspace => self.start("reading", Self::go_back),
            KeyCode::Char('?') => self.mode = Mode::Help,
            KeyCode::Char('/') => self.mode = Mode::Typing(Prompt::Search, String::new()),
            KeyCode::Char('f') => self.mode = Mode::Typing(Prompt::Filter, String::new()),
            KeyCode::Char('t') => self.mode = Mode::Typing(Prompt::Time, String::new()),
            KeyCode::Char('v') => self.start("reading", Self::open_tree),
            KeyCode::Char('d') => self.start("reading", Self::toggle_deleted),
            KeyCode::Char('a') => self.start("reading", Self::toggle_folding),
            KeyCode::Char('l') => self.start("reading", Self::reload),
            KeyCode::Char('r') => self.start("comparing", |browser| browser.propose(Intent::restore_to)),
            KeyCode::Char('R') => self.start("comparing", |browser| browser.propose(Intent::restore_before)),
            KeyCode::Char('u') => self.start("comparing", |browser| browser.propose(|_, item| Intent::undo(item))),
            KeyCode::Char('U') => self.start("comparing", |browser| browser.confirm(Intent::redo())),
            KeyCode::Char('p') => self.start("comparing", Self::offer_parts),
            _ => {}
        }
    }

    fn select(&mut self, item: usize) {
        self.page.select(item);
        self.preview = None;
    }

    fn type_in(&mut self, prompt: Prompt, mut typed: String, key: KeyCode) {
        match key {
            KeyCode::Esc => return,
            KeyCode::Enter if typed.trim().is_empty() => return,
            KeyCode::Enter => return self.start("searching", move |browser| browser.answer(prompt, typed)),
            KeyCode::Backspace => _ = typed.pop(),
            KeyCode::Char(character) => typed.push(character),
            _ => {}
        }
        self.mode = Mode::Typing(prompt, typed);
    }
}

/// Moving from page to page.
impl Browser {
    /// The view that a filter or a jump narrows.
    fn view(&self) -> View {
        match &self.page.source {
            Source::Saves(view) => view.clone(),
            Source::Search(_) | Source::Tree(_) => self.timeline.first_view.clone(),
        }
    }

    fn push(&mut self, title: String, source: Source) -> Result<()> {
        let page = Page::open(&self.timeline, title, source)?;
        self.earlier.push((std::mem::replace(&mut self.page, page), false));
        self.preview = None;
        Ok(())
    }

    fn go_back(&mut self) -> Result<()> {
        let Some((page, is_behind)) = self.earlier.pop() else { return Ok(()) };
        self.page = page;
        self.preview = None;
        if is_behind { self.page.refresh(&self.timeline) } else { Ok(()) }
    }

    fn reload(&mut self) -> Result<()> {
        self.timeline.reload()?;
        self.undone_runs = self.timeline.undone_runs()?;
        for (_, is_behind) in &mut self.earlier {
            *is_behind = true;
        }
        self.preview = None;
        self.page.refresh(&self.timeline)
    }

    fn answer(&mut self, prompt: Prompt, typed: String) -> Result<()> {
        let shown = text::escape(typed.as_bytes());
        let view = self.view();
        match prompt {
            Prompt::Search => self.push(format!("Lines with {shown}"), Source::Search(typed)),
            Prompt::Filter => {
                let view = View { containing: Some(typed), folding: view.folding.min(Folding::Noise), ..view };
                self.push(format!("Saves of {shown}"), Source::Saves(view))
            }
            Prompt::Time => {
                let until = self.timeline.moment(&typed)?;
                if matches!(self.page.source, Source::Tree(_)) {
                    return self.push_tree(until);
                }
                self.push(format!("Saves up to {shown}"), Source::Saves(View { until, ..view }))
            }
        }
    }

    fn toggle_deleted(&mut self) -> Result<()> {
        let view = self.view();
        if view.selection == SaveFilter::Deleted {
            return self.go_back();
        }
        let view = View { selection: SaveFilter::Deleted, folding: Folding::Noise, ..view };
        self.push("Deleted files".into(), Source::Saves(view))
    }

    fn toggle_folding(&mut self) -> Result<()> {
        let view = self.view();
        if view.folding == Folding::Nothing {
            return self.go_back();
        }
        self.push("All saves".into(), Source::Saves(View { folding: Folding::Nothing, ..view }))
    }

    fn open_selected(&mut self) -> Result<()> {
        self.page.finish_selected(&self.timeline)?;
        let logged = match self.page.selected() {
            Some(Item::File { .. }) => return self.page.toggle(&self.timeline),
            Some(Item::Save(logged)) => logged,
            _ => return self.open_tree(),
        };
        let Some(fold) = &logged.fold else { return self.open_tree() };
        let subject = listing::of_save(logged).subject;
        let title = match fold {
            Fold::Run(run) if run.turn().is_some() => format!("Turn {}: {subject}", run.id),
            Fold::Run(run) => format!("Run {}: {subject}", run.id),
            Fold::Git(_) | Fold::Burst(..) => format!("Saves in {subject}"),
        };
        self.push(title, Source::Saves(page::inside(&self.view(), logged, fold)))
    }

    fn open_tree(&mut self) -> Result<()> {
        self.push_tree(self.page.selected().map_or(self.timeline.now(), Item::seq))
    }

    fn push_tree(&mut self, at: Seq) -> Result<()> {
        let path = self.page.selected().and_then(Item::path).cloned().unwrap_or_default();
        let when = self.timeline.time_at(at)?.map(|nanos| format!(", {}", time::local(nanos))).unwrap_or_default();
        self.push(format!("Files as of {at}{when}"), Source::Tree(at))?;
        self.page.reveal(&self.timeline, &path)
    }
}

/// Restoring and undoing. Nothing changes before the user has seen what would.
impl Browser {
    fn intent(&mut self, of: impl FnOnce(&Timeline, &Item) -> Result<Intent>) -> Result<Intent> {
        self.page.finish_selected(&self.timeline)?;
        of(&self.timeline, self.page.selected().ok_or_else(|| Error::new("nothing is selected"))?)
    }

    fn propose(&mut self, of: impl FnOnce(&Timeline, &Item) -> Result<Intent>) -> Result<()> {
        let intent = self.intent(of)?;
        self.confirm(intent)
    }

    fn confirm(&mut self, intent: Intent) -> Result<()> {
        let planned = self.timeline.revert(&intent.revert, Effect::DryRun, None)?;
        self.ask("Would change", intent, planned)
    }

    fn ask(&mut self, title: &str, intent: Intent, planned: Reverted) -> Result<()> {
        if planned.changes.is_empty() {
            return self.nothing_to_change(&planned);
        }
        self.preview = Some(Preview::of_revert(title, &planned));
        self.mode = Mode::Confirming(intent, planned);
        Ok(())
    }

    /// The question may have been on the screen for long.
    fn carry_out_as(&mut self, intent: Intent, agreed: &Reverted) -> Result<()> {
        let planned = self.timeline.revert(&intent.revert, Effect::DryRun, None)?;
        if self.timeline.is_overtaken(agreed, &planned)? {
            return self.ask("Files have changed meanwhile. Would now change", intent, planned);
        }
        self.carry_out(&intent, None)
    }

    fn nothing_to_change(&mut self, planned: &Reverted) -> Result<()> {
        planned.require_whole()?;
        self.message = planned.notes.first().cloned().unwrap_or("nothing to change".into());
        Ok(())
    }

    fn cancel(&mut self) {
        self.message = "nothing was changed".into();
        self.preview = None;
    }

    fn offer_parts(&mut self) -> Result<()> {
        let intent = self.intent(|_, item| Intent::undo(item))?;
        let parts = RefCell::new(Vec::new());
        let collect = |question: &Question| {
            parts.borrow_mut().push(question.clone());
            Ok(false)
        };
        let planned = self.timeline.revert(&intent.revert, Effect::DryRun, Some(&collect))?;
        let parts = parts.into_inner();
        if parts.is_empty() {
            return self.nothing_to_change(&planned);
        }
        self.offer(intent, parts, 0);
        Ok(())
    }

    fn offer(&mut self, intent: Intent, parts: Vec<Question>, shown: usize) {
        self.preview = Some(Preview::of_question(&parts[shown]));
        self.mode = Mode::Choosing { intent, parts, shown };
    }

    fn choose(&mut self, mut intent: Intent, mut parts: Vec<Question>, shown: usize, key: KeyCode) {
        let count = parts.len();
        match key {
            KeyCode::Char('y') => {
                let part = parts.swap_remove(shown);
                intent.object = format!("a hunk of {}", intent.object);
                self.start("working", move |browser| browser.carry_out(&intent, Some(&part)));
            }
            KeyCode::Char('n' | 'j') | KeyCode::Down => self.offer(intent, parts, (shown + 1) % count),
            KeyCode::Char('k') | KeyCode::Up => self.offer(intent, parts, (shown + count - 1) % count),
            _ => self.cancel(),
        }
    }

    /// With `part`, only that. It is known by its text, so one that has changed meanwhile is left alone.
    fn carry_out(&mut self, intent: &Intent, part: Option<&Question>) -> Result<()> {
        let is_found = Cell::new(false);
        let is_part = |question: &Question| Ok(Some(question) == part && !is_found.replace(true));
        let outcome = self.timeline.revert(&intent.revert, Effect::Apply, part.and(Some(&is_part)));
        // Even a failure may have changed something.
        let reloaded = self.reload();
        let reverted = outcome?;
        if reverted.changes.is_empty() {
            return self.nothing_to_change(&reverted);
        }
        self.message = format!("{} {}", intent.done, intent.object);
        self.preview = Some(Preview::of_revert(&reverted::summary(&reverted), &reverted));
        reverted.require_whole().and(reloaded)
    }
}
