//! Draws the browser.

use everfs::{text, time};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, Row, Sparkline, SparklineBar, Table};

use super::Browser;

const KEYS: &str = "↑↓ select   space/b scroll diff   d deleted files   r restore   l reload   q quit";

pub(super) fn draw(frame: &mut Frame<'_>, browser: &mut Browser) {
    let heights = [Constraint::Length(5), Constraint::Fill(2), Constraint::Fill(3), Constraint::Length(1)];
    let [top, middle, bottom, status] = Layout::vertical(heights).areas(frame.area());
    activity(frame, top, browser);
    saves(frame, middle, browser);
    let lines = browser.preview.iter().skip(browser.scroll.into()).take(bottom.height.into()).map(|line| {
        let colour = match line.as_bytes().first() {
            Some(b'+') => Color::Green,
            Some(b'-') => Color::Red,
            Some(b'@') => Color::Cyan,
            _ => Color::Reset,
        };
        Line::styled(line.as_str(), colour)
    });
    frame.render_widget(Paragraph::new(lines.collect::<Vec<_>>()).block(Block::bordered().title(" Diff ")), bottom);
    let line = match &browser.asking {
        Some((path, seq)) => format!("Restore {path} as of {seq}? y/n"),
        None if browser.message.is_empty() => KEYS.into(),
        None => browser.message.clone(),
    };
    frame.render_widget(Line::styled(line, Style::new().bold()), status);
}

/// Saves over time, oldest on the left, with the selected one's column lit.
fn activity(frame: &mut Frame<'_>, area: Rect, browser: &Browser) {
    let times = || browser.rows.iter().map(|row| row.save.time);
    let (Some(first), Some(last)) = (times().min(), times().max()) else {
        return frame.render_widget(Block::bordered().title(" Activity "), area);
    };
    let width = usize::from(area.width.saturating_sub(2)).max(1);
    let column = |time: i64| {
        (u128::from(time.abs_diff(first)) * width as u128 / (u128::from(last.abs_diff(first)) + 1)) as usize
    };
    let mut counts = vec![0u64; width];
    times().for_each(|time| counts[column(time)] += 1);
    let lit = browser.selected().map(|row| column(row.save.time));
    // A lone save must stay visible beside an import of thousands.
    let bars = counts.iter().enumerate().map(|(at, count)| {
        let colour = if lit == Some(at) { Color::Yellow } else { Color::Blue };
        SparklineBar::from(u64::from(count.checked_ilog2().map_or(0, |log| log + 1))).style(Style::new().fg(colour))
    });
    let block = Block::bordered()
        .title(" Activity ")
        .title_bottom(time::local(first))
        .title_bottom(Line::from(time::local(last)).right_aligned());
    frame.render_widget(Sparkline::default().data(bars.collect::<Vec<_>>()).block(block), area);
}

fn saves(frame: &mut Frame<'_>, area: Rect, browser: &mut Browser) {
    let format = |row: &super::Row| {
        let (save, (kind, subject)) = (&row.save, row.describe());
        Row::new([
            save.seq.to_string(),
            time::local(save.time),
            kind.into(),
            subject,
            text::escape(save.process.name.as_bytes()),
        ])
    };
    // Only what is on the screen is formatted.
    let (height, selected) = (usize::from(area.height.saturating_sub(2)).max(1), browser.table.selected().unwrap_or(0));
    let first = browser.table.offset().clamp((selected + 1).saturating_sub(height), selected);
    let widths = [
        Constraint::Length(7),
        Constraint::Length(19),
        Constraint::Length(8),
        Constraint::Fill(1),
        Constraint::Length(15),
    ];
    let title = format!(" {} ({}) ", if browser.only_deleted { "Deleted files" } else { "Saves" }, browser.rows.len());
    let table = Table::new(browser.rows.iter().skip(first).take(height).map(format), widths)
        .block(Block::bordered().title(title));
    let mut shown = ratatui::widgets::TableState::new().with_selected(selected - first);
    frame.render_stateful_widget(
        table.row_highlight_style(Style::new().reversed()).highlight_symbol("> "),
        area,
        &mut shown,
    );
    *browser.table.offset_mut() = first;
}
