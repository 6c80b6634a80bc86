//! Medians and ratios, as a Markdown table and an SVG chart.

use std::collections::BTreeMap;

use super::rows::{Row, Unit};
use crate::scenario::escape;

pub struct Measured {
    pub row: &'static Row,
    /// One value a round, by contender.
    pub values: BTreeMap<String, Vec<f64>>,
    /// One count a round, by kind of FUSE request.
    pub requests: Vec<BTreeMap<String, u64>>,
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

fn amount(value: f64, unit: Unit) -> String {
    match unit {
        Unit::Microseconds if value < 1e4 => format!("{:.2} ms", value / 1e3),
        Unit::Microseconds => format!("{:.0} ms", value / 1e3),
        Unit::Bytes if value < 1e6 => format!("{value:.0} B"),
        Unit::Bytes => format!("{:.0} MB", value / 1e6),
    }
}

impl Measured {
    /// The figure that the target is for.
    fn result(&self) -> f64 {
        median(&self.values[self.row.subject]) / self.row.baseline.map_or(1.0, |name| median(&self.values[name]))
    }

    fn figure(&self, value: f64) -> String {
        self.row.baseline.map_or_else(|| amount(value, self.row.unit), |_| format!("{value:.2} ×"))
    }

    fn contender(&self, name: &str) -> String {
        format!("{name} {}", amount(median(&self.values[name]), self.row.unit))
    }

    fn requests(&self, files: usize) -> String {
        let mut rounds: Vec<_> = self.requests.iter().map(|round| (round.values().sum::<u64>(), round)).collect();
        rounds.sort();
        let Some((total, kinds)) = rounds.get(rounds.len() / 2) else { return String::new() };
        let (count, what) = self.row.per.unwrap_or((files, "file"));
        let per = |requests: u64| requests as f64 / count as f64;
        let mut kinds: Vec<_> = kinds.iter().filter(|(_, requests)| per(**requests) >= 0.05).collect();
        kinds.sort_by_key(|(_, requests)| std::cmp::Reverse(**requests));
        let kinds: String = kinds.iter().map(|(kind, requests)| format!(", {kind} {:.1}", per(**requests))).collect();
        format!("{:.2} per {what}{kinds}", per(*total))
    }

    pub fn line(&self, files: usize) -> String {
        let Row { title, subject, baseline, target, unit, .. } = *self.row;
        let range =
            |pick: fn(f64, f64) -> f64| amount(self.values[subject].iter().copied().reduce(pick).unwrap_or(0.0), unit);
        let others = self.values.keys().filter(|name| *name != subject && Some(name.as_str()) != baseline);
        let cells = [
            title.into(),
            format!("{} ({} to {})", self.contender(subject), range(f64::min), range(f64::max)),
            baseline.map(|name| self.contender(name)).unwrap_or_default(),
            self.figure(self.result()),
            self.figure(target),
            if self.result() <= target { "met" } else { "**missed**" }.into(),
            others.map(|name| self.contender(name)).collect::<Vec<_>>().join(", "),
            self.requests(files),
        ];
        format!("| {} |\n", cells.join(" | "))
    }
}

pub const TABLE_HEAD: &str = "| Work | Median (range) | Against | Result | Target | | Others | FUSE requests |\n\
                              |---|---|---|---|---|---|---|---|\n";

/// A bar for each row, scaled so that every target lies on one line.
pub fn chart(rows: &[Measured]) -> String {
    const LEFT: f64 = 230.0;
    const TARGET: f64 = 180.0;
    let (height, line) = (50 + 24 * rows.len(), LEFT + TARGET);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='880' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{line}' y='20' text-anchor='middle'>target (shorter is better)</text>\n"
    );
    for (measured, y) in rows.iter().zip((36..).step_by(24)) {
        let (row, result, text_y) = (measured.row, measured.result(), y + 13);
        let width = (result / row.target).clamp(0.0, 2.0) * TARGET;
        let colour = if result <= row.target { "#2b7a78" } else { "#c8553d" };
        let (title, baseline) = (escape(row.title), row.baseline.unwrap_or_default());
        let label = format!("{} {baseline} (target {})", measured.figure(result), measured.figure(row.target));
        svg += &format!(
            "<text x='{}' y='{text_y}' text-anchor='end'>{title}</text>\
             <rect x='{LEFT}' y='{y}' width='{width:.1}' height='17' fill='{colour}'/>\
             <text x='{:.1}' y='{text_y}'>{label}</text>\n",
            LEFT - 8.0,
            LEFT + width.max(TARGET) + 8.0,
        );
    }
    svg + &format!("<path d='M{line} 28V{}' stroke='black' stroke-dasharray='4 3'/>\n</svg>\n", height - 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_compares_medians_with_its_target() {
        let line = |everfs: [f64; 3]| {
            let values = [("everfs".into(), everfs.into()), ("fuse-overlayfs".into(), vec![1e5, 9e5, 1e5])].into();
            let requests = vec![[("create".into(), 20)].into()];
            Measured { row: &crate::bench::rows::ROWS[0], values, requests }.line(10)
        };
        assert!(line([5e4, 9e5, 4e4]).contains("| 0.50 × | 0.60 × | met |  | 2.00 per file, create 2.0 |"));
        assert!(line([7e4, 1e4, 8e4]).contains("| 0.70 × | 0.60 × | **missed** |"));
    }
}
