//! Draws the browser. Everything fits into 80 columns and 24 lines.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph, Sparkline, SparklineBar, Wrap};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::browser::{Browser, Mode, Prompt};
use super::page::{Item, Page, Source};
use crate::cli::colour::{self, Ink};
use crate::cli::{listing, output};
use crate::operations::log::{Fold, LoggedSave};
use crate::{text, time};

const HELP: [(&str, &str); 19] = [
    ("↑ ↓ j k", "Select. PgUp, PgDn, g and G go further"),
    ("space b J K", "Scroll the lower half, by a page or by a line"),
    ("Enter", "Open a run, a turn, a burst or a directory"),
    ("Esc", "Go back, or quit from the first list"),
    ("", ""),
    ("/", "Search the lines of every version of every file"),
    ("f", "Filter saves by a part of their path or program"),
    ("t", "Jump to a time, an age, a mark or a seq"),
    ("v", "View the file tree of the selected moment"),
    ("d", "List deleted files"),
    ("a", "List all saves, with nothing folded"),
    ("l", "Load what has been recorded meanwhile"),
    ("", ""),
    ("r", "Restore what is selected, as it was then"),
    ("R", "Restore it as it was before that save, run or turn"),
    ("u", "Undo the save, run or turn, and keep everyone else's work"),
    ("p", "Undo one hunk of it"),
    ("U", "Redo what was undone last"),
    ("q", "Quit"),
];

const GROUP_SIGN: &str = "▸ ";
const TIME_WIDTH: usize = 12;
const AUTHOR_WIDTH: usize = 12;
/// Of a longer line, the preview shows only the start.
const LONGEST_LINE: usize = 2000;

fn style(ink: Ink) -> Style {
    match ink {
        Ink::Bold => Style::new().bold(),
        _ if !colour::is_on() => Style::new(),
        Ink::Plain => Style::new(),
        Ink::Faint => Style::new().dim(),
        Ink::Red => Color::Red.into(),
        Ink::Green => Color::Green.into(),
        Ink::Yellow => Color::Yellow.into(),
        Ink::Magenta => Color::Magenta.into(),
        Ink::Cyan => Color::Cyan.into(),
    }
}

/// Leaves out the middle of what is too wide. The end gets more room, since a file's name is there.
fn shorten(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let room = width.saturating_sub(1);
    let head = within(text.chars(), room / 3);
    let tail = within(text.chars().rev(), room - head.width());
    format!("{head}…{}", tail.chars().rev().collect::<String>())
}

/// Leaves out the end of what is too wide, since a command or a prompt is known by its start.
fn cut(text: &str, width: usize) -> String {
    if text.width() <= width { text.into() } else { within(text.chars(), width.saturating_sub(1)) + "…" }
}

/// As many of `characters` as fit.
fn within(characters: impl Iterator<Item = char>, width: usize) -> String {
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used <= width
    };
    characters.take_while(fits).collect()
}

/// Exactly `width` wide, and then a space.
fn cell(text: &str, width: usize, ink: Ink) -> Span<'static> {
    let shown = shorten(text, width);
    let padding = " ".repeat((width + 1).saturating_sub(shown.width()));
    Span::styled(shown + &padding, style(ink))
}

pub(super) fn draw(frame: &mut Frame<'_>, browser: &mut Browser) {
    let heights = [Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)];
    let [top, body, last_line] = Layout::vertical(heights).areas(frame.area());
    draw_last_line(frame, last_line, browser);
    if matches!(browser.mode, Mode::Help) {
        frame.render_widget(Line::styled(" Keys", Style::new().bold()).style(Style::new().reversed()), top);
        let lines = HELP.map(|(keys, what)| Line::from(vec![" ".into(), cell(keys, 13, Ink::Yellow), what.into()]));
        return frame.render_widget(Paragraph::new(lines.to_vec()), body);
    }
    let activity_height = u16::from(matches!(browser.page.source, Source::Saves(_)));
    let heights = [Constraint::Length(activity_height), Constraint::Fill(4), Constraint::Fill(5)];
    let [activity, list, preview] = Layout::vertical(heights).areas(body);
    draw_title(frame, top, &browser.page);
    draw_activity(frame, activity, &browser.page);
    draw_list(frame, list, browser);
    draw_preview(frame, preview, browser);
}

fn draw_title(frame: &mut Frame<'_>, area: Rect, page: &Page) {
    let count = format!("({}{})", page.items.len(), if page.is_partial() { "+" } else { "" });
    let title = cut(&page.title, usize::from(area.width).saturating_sub(count.len() + 3));
    frame.render_widget(Line::styled(format!(" {title} {count}"), Style::new().bold().reversed()), area);
}

fn draw_last_line(frame: &mut Frame<'_>, area: Rect, browser: &Browser) {
    let width = usize::from(area.width);
    let text = match &browser.mode {
        Mode::Help => "Any key goes back. Restore and undo show what they would change, and ask first.".into(),
        Mode::Typing(prompt, typed) => {
            let label = match prompt {
                Prompt::Search => "Search all versions for",
                Prompt::Filter => "Filter by path or program",
                Prompt::Time => "Jump to (10m, 14:05, monday, a mark)",
            };
            let line = shorten(&format!("{label}: {}", output::safe(typed.as_bytes())), width.saturating_sub(1));
            frame.set_cursor_position((area.x + line.width() as u16, area.y));
            line
        }
        Mode::Confirming(intent, _) => format!("{} {}? y/n", intent.verb, intent.object),
        Mode::Choosing { parts, shown, .. } => {
            format!("Hunk {} of {}:  y undo it   n next   Esc cancel", shown + 1, parts.len())
        }
        Mode::Browsing if !browser.message.is_empty() => browser.message.clone(),
        Mode::Browsing => match browser.page.source {
            Source::Saves(_) => "? help  / search  f filter  t time  v files  r restore  u undo  q quit",
            Source::Search(_) => "? help  r restore the file  v files of that moment  / search  Esc back  q quit",
            Source::Tree(_) => "? help  Enter open  r restore  t another time  Esc back  q quit",
        }
        .into(),
    };
    frame.render_widget(Line::styled(shorten(&text, width), Style::new().bold()), area);
}

/// The saves that have been read, over time, oldest on the left, with the selected one's column lit.
fn draw_activity(frame: &mut Frame<'_>, area: Rect, page: &Page) {
    let time_of = |item: &Item| if let Item::Save(logged) = item { Some(logged.save.time) } else { None };
    let times = || page.items.iter().filter_map(time_of);
    let (Some(first), Some(last)) = (times().min(), times().max()) else { return };
    let label = Constraint::Length(TIME_WIDTH as u16 + 1);
    let [left, middle, right] = Layout::horizontal([label, Constraint::Fill(1), label]).areas(area);
    let width = usize::from(middle.width).max(1);
    let column = |time: i64| {
        (u128::from(time.abs_diff(first)) * width as u128 / (u128::from(last.abs_diff(first)) + 1)) as usize
    };
    let mut counts = vec![0u64; width];
    for time in times() {
        counts[column(time)] += 1;
    }
    let lit = page.selected().and_then(time_of).map(column);
    let bars = counts.iter().enumerate().map(|(at, count)| {
        // A lone save must stay visible beside thousands.
        let height = count.checked_ilog2().map_or(0, |log| log + 1);
        SparklineBar::from(u64::from(height)).style(style(if lit == Some(at) { Ink::Yellow } else { Ink::Cyan }))
    });
    frame.render_widget(Line::styled(format!(" {}", time::brief(first)), style(Ink::Faint)), left);
    frame.render_widget(Sparkline::default().data(bars.collect::<Vec<_>>()), middle);
    frame.render_widget(Line::styled(time::brief(last) + " ", style(Ink::Faint)).right_aligned(), right);
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, browser: &mut Browser) {
    browser.list_height = usize::from(area.height).max(1);
    let cursor = browser.page.cursor();
    let page = &mut browser.page;
    page.first_shown = page.first_shown.clamp((cursor + 1).saturating_sub(browser.list_height), cursor);
    let page = &browser.page;
    let mut lines = Vec::new();
    // Only what is on the screen is formatted.
    let shown = page.first_shown..page.items.len().min(page.first_shown + browser.list_height);
    let seq_width = page.items[shown.clone()].iter().map(|item| item.seq().next().to_string().len()).max().unwrap_or(0);
    let columns = Columns { width: usize::from(area.width).saturating_sub(2), seq_width };
    for at in shown {
        let mut spans = vec![Span::raw(if at == cursor { "> " } else { "  " })];
        spans.extend(columns.of(browser, at));
        lines.push(Line::from(spans).style(if at == cursor { Style::new().reversed() } else { Style::new() }));
    }
    if lines.is_empty() {
        lines.push(Line::raw(if page.is_partial() { "  reading…" } else { "  nothing here" }));
    }
    frame.render_widget(Paragraph::new(lines), area);
}

struct Columns {
    width: usize,
    seq_width: usize,
}

impl Columns {
    fn of(&self, browser: &Browser, at: usize) -> Vec<Span<'static>> {
        let item = &browser.page.items[at];
        match item {
            Item::Save(logged) => {
                let mut line = listing::of_save(logged);
                if browser.page.is_unfinished(at) {
                    line.subject += " so far";
                }
                if let Some(Fold::Run(_)) = &logged.fold {
                    line.subject = cut(&line.subject, self.subject_width(GROUP_SIGN));
                }
                let group = if logged.fold.is_some() { GROUP_SIGN } else { "" };
                let mut spans = self.entry(logged.save.seq.0, logged.save.time, line.kind, &line.subject, group);
                spans.push(cell(&author(browser, logged), AUTHOR_WIDTH, Ink::Faint));
                spans
            }
            Item::Mark { name, seq, time } => self.entry(seq.0, *time, "mark", &text::escape(name.as_bytes()), ""),
            Item::Line(found) => {
                let (state, ink) = if found.is_present() { ("now", Ink::Green) } else { ("gone", Ink::Red) };
                let place_width = self.width / 3;
                let text = output::safe(found.text[..found.text.len().min(LONGEST_LINE)].trim_ascii());
                vec![
                    cell(state, 4, ink),
                    cell(&time::brief(found.gone_time.unwrap_or(found.first_time)), TIME_WIDTH, Ink::Plain),
                    cell(&format!("{}:{}", found.path, found.line), place_width, Ink::Magenta),
                    Span::raw(text.replace('\t', " ")),
                ]
            }
            Item::File { entry, is_open, .. } => {
                let indent = "  ".repeat((entry.path.names().count() - 1).min(self.width / 6));
                let name = text::escape(entry.path.name());
                let name_width = self.width.saturating_sub(indent.len() + 15);
                if entry.is_dir {
                    let sign = if *is_open { "▾ " } else { "▸ " };
                    return vec![Span::raw(indent + sign), cell(&(name + "/"), name_width, Ink::Cyan)];
                }
                let size = Span::styled(format!("{:>11}", text::size(entry.size)), style(Ink::Faint));
                vec![Span::raw(indent + "  "), cell(&name, name_width, Ink::Plain), size]
            }
        }
    }

    fn subject_width(&self, sign: &str) -> usize {
        self.width.saturating_sub(self.seq_width + TIME_WIDTH + 8 + AUTHOR_WIDTH + 4 + sign.width())
    }

    fn entry(&self, seq: u64, time: i64, kind: &str, subject: &str, sign: &'static str) -> Vec<Span<'static>> {
        vec![
            Span::styled(format!("{seq:>width$} ", width = self.seq_width), style(Ink::Yellow)),
            cell(&time::brief(time), TIME_WIDTH, Ink::Plain),
            cell(kind, 8, Ink::of_kind(kind)),
            Span::raw(sign),
            cell(subject, self.subject_width(sign), Ink::Plain),
        ]
    }
}

fn author(browser: &Browser, logged: &LoggedSave) -> String {
    match &logged.fold {
        Some(Fold::Run(run)) if browser.undone_runs.contains(&run.id) => format!("{} undone", run.id),
        Some(Fold::Run(run)) => listing::name_of_run(run),
        _ => text::escape(logged.save.process.name.as_bytes()),
    }
}

fn draw_preview(frame: &mut Frame<'_>, area: Rect, browser: &mut Browser) {
    let block = Block::new().borders(Borders::TOP);
    browser.preview_height = usize::from(area.height.saturating_sub(1)).max(1);
    let Some(preview) = &browser.preview else { return frame.render_widget(block, area) };
    let width = usize::from(area.width).max(1);
    let mut lines = Vec::new();
    let mut used = 0;
    for (ink, line) in preview.lines.iter().skip(preview.scroll) {
        let line = line.chars().take(LONGEST_LINE).collect::<String>().replace('\t', "    ");
        used += line.width().div_ceil(width).max(1);
        if used > browser.preview_height && !lines.is_empty() {
            break;
        }
        lines.push(Line::styled(line, style(*ink)));
    }
    // Long lines take several, and a page must not skip any.
    browser.preview_height = lines.len().max(1);
    let left = preview.lines.len().saturating_sub(preview.scroll + lines.len());
    let more = if left > 0 { format!(" {left} more: space ") } else { String::new() };
    let mut block = block.title(Line::raw(more.clone()).right_aligned());
    if !preview.title.is_empty() {
        block = block.title(format!("─ {} ", shorten(&preview.title, width.saturating_sub(more.len() + 4))));
    }
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: false }).block(block), area);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_path_keeps_its_start_and_its_name() {
        assert_eq!(shorten("src/very/deep/down/main.rs", 16), "src/v…wn/main.rs");
        assert_eq!(shorten("日本語/日本語/日本語.rs", 12), "日…日本語.rs");
        assert_eq!(shorten("short", 5), "short");
        assert_eq!(shorten("short", 0), "…");
    }
}
