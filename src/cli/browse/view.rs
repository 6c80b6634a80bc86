//! Draws the browser.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::Line;
use ratatui::widgets::{self, Block, Paragraph, Sparkline, SparklineBar, Table, TableState};

use super::browser::{Browser, PendingRestore};
use crate::cli::listing::Row;
use crate::operations::log::SaveFilter;
use crate::{text, time};

const KEYS: &str = "↑↓ select   space/b scroll diff   d deleted files   r restore   l reload   q quit";

pub(super) fn draw(frame: &mut Frame<'_>, browser: &mut Browser) {
    let heights = [Constraint::Length(5), Constraint::Fill(2), Constraint::Fill(3), Constraint::Length(1)];
    let [top, middle, bottom, last_line] = Layout::vertical(heights).areas(frame.area());
    draw_activity(frame, top, browser);
    draw_saves(frame, middle, browser);
    draw_preview(frame, bottom, browser);
    let prompt = match &browser.question {
        Some(PendingRestore { path, seq }) => format!("Restore {path} as of {seq}? y/n"),
        None if browser.message.is_empty() => KEYS.into(),
        None => browser.message.clone(),
    };
    frame.render_widget(Line::styled(prompt, Style::new().bold()), last_line);
}

/// Saves over time, oldest on the left, with the selected one's column lit.
fn draw_activity(frame: &mut Frame<'_>, area: Rect, browser: &Browser) {
    let block = Block::bordered().title(" Activity ");
    let times = || browser.rows.iter().map(|row| row.newest.save.time);
    let (Some(first), Some(last)) = (times().min(), times().max()) else {
        return frame.render_widget(block, area);
    };
    let width = usize::from(area.width.saturating_sub(2)).max(1);
    let column = |time: i64| {
        (u128::from(time.abs_diff(first)) * width as u128 / (u128::from(last.abs_diff(first)) + 1)) as usize
    };
    let mut counts = vec![0u64; width];
    for time in times() {
        counts[column(time)] += 1;
    }
    let lit = browser.selected().map(|row| column(row.newest.save.time));
    let bars = counts.iter().enumerate().map(|(at, count)| {
        // A lone save must stay visible beside an import of thousands.
        let height = count.checked_ilog2().map_or(0, |log| log + 1);
        let colour = if lit == Some(at) { Color::Yellow } else { Color::Blue };
        SparklineBar::from(u64::from(height)).style(Style::new().fg(colour))
    });
    let block = block.title_bottom(time::local(first)).title_bottom(Line::from(time::local(last)).right_aligned());
    frame.render_widget(Sparkline::default().data(bars.collect::<Vec<_>>()).block(block), area);
}

fn draw_saves(frame: &mut Frame<'_>, area: Rect, browser: &mut Browser) {
    let height = usize::from(area.height.saturating_sub(2)).max(1);
    browser.first_shown = browser.first_shown.clamp((browser.cursor + 1).saturating_sub(height), browser.cursor);
    // Only what is on the screen is formatted.
    let rows = browser.rows.iter().skip(browser.first_shown).take(height).map(cells);
    let widths = [
        Constraint::Length(7),
        Constraint::Length(19),
        Constraint::Length(8),
        Constraint::Fill(1),
        Constraint::Length(15),
    ];
    let title = match browser.selection {
        SaveFilter::Everything => "Saves",
        SaveFilter::Deleted => "Deleted files",
    };
    let table = Table::new(rows, widths)
        .block(Block::bordered().title(format!(" {title} ({}) ", browser.rows.len())))
        .row_highlight_style(Style::new().reversed())
        .highlight_symbol("> ");
    let mut state = TableState::new().with_selected(browser.cursor - browser.first_shown);
    frame.render_stateful_widget(table, area, &mut state);
}

fn cells(row: &Row) -> widgets::Row<'static> {
    let save = &row.newest.save;
    let line = row.line();
    let process = text::escape(save.process.name.as_bytes());
    widgets::Row::new([save.seq.to_string(), time::local(save.time), line.kind.into(), line.subject, process])
}

fn draw_preview(frame: &mut Frame<'_>, area: Rect, browser: &Browser) {
    let lines = browser.preview.iter().skip(browser.scroll).take(area.height.into()).map(|line| {
        let colour = match line.as_bytes().first() {
            Some(b'+') => Color::Green,
            Some(b'-') => Color::Red,
            Some(b'@') => Color::Cyan,
            _ => Color::Reset,
        };
        Line::styled(line.as_str(), colour)
    });
    frame.render_widget(Paragraph::new(lines.collect::<Vec<_>>()).block(Block::bordered().title(" Diff ")), area);
}
