//! The results as an SVG chart: a bar for each row that has a target, scaled so that every target lies on one line.

use super::report::Measured;
use crate::xml::escape;

/// Where the bars start. Titles are to the left of this.
const BAR_START: f64 = 360.0;
/// The length of a bar that just meets its target.
const TARGET_LENGTH: f64 = 180.0;
const WIDTH: usize = 1010;
const FIRST_BAR_TOP: usize = 36;
const ROW_HEIGHT: usize = 24;

pub(crate) fn draw(rows: &[Measured]) -> String {
    let mut bars = String::new();
    let mut top = FIRST_BAR_TOP;
    for measured in rows {
        if let Some(target) = measured.row.target {
            bars += &bar(measured, target.limit(), top);
            top += ROW_HEIGHT;
        }
    }
    let target_line = BAR_START + TARGET_LENGTH;
    let line_end = top + 4;
    let height = top + 14;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{target_line}' y='20' text-anchor='middle'>target (shorter is better)</text>\n\
         {bars}\
         <path d='M{target_line} 28V{line_end}' stroke='black' stroke-dasharray='4 3'/>\n\
         </svg>\n"
    )
}

fn bar(measured: &Measured, limit: f64, top: usize) -> String {
    let length = (measured.result() / limit).clamp(0.0, 2.0) * TARGET_LENGTH;
    let colour = if measured.is_missed() { "#c8553d" } else { "#2b7a78" };
    let title = escape(measured.row.title);
    let baseline = escape(measured.row.baseline().unwrap_or_default());
    let label = format!("{} {baseline} (target {})", measured.figure(measured.result()), measured.figure(limit));
    let text_y = top + 13;
    let title_x = BAR_START - 8.0;
    let label_x = BAR_START + length.max(TARGET_LENGTH) + 8.0;
    format!(
        "<text x='{title_x}' y='{text_y}' text-anchor='end'>{title}</text>\
         <rect x='{BAR_START}' y='{top}' width='{length:.1}' height='17' fill='{colour}'/>\
         <text x='{label_x:.1}' y='{text_y}'>{label}</text>\n"
    )
}
