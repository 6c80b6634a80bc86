//! Medians and ratios against their targets, as a Markdown table.

use std::cmp::Reverse;
use std::fs;

use super::benchmark::{Benchmark, Row, Unit};
use super::samples::{Samples, Series, Traffic};
use super::trial::Settings;
use crate::Result;

/// Kinds of request that are rarer than this, per file or write, are not listed.
const RAREST_LISTED: f64 = 0.05;

/// What was measured where, and the head of the table.
pub(crate) fn heading(settings: &Settings) -> Result<String> {
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let cores = std::thread::available_parallelism()?;
    let load_averages = fs::read_to_string("/proc/loadavg")?;
    let load = load_averages.split(' ').next().unwrap_or_default();

    let mut text = String::new();
    if settings.shrink > 1 {
        text += &format!("**Large sizes are divided by {}, so this is no measurement.**\n\n", settings.shrink);
    }
    if let Some(tree) = &settings.tree {
        text += &format!("{} files, {} MB. ", tree.files.len(), tree.bytes / 1_000_000);
    }
    text += &format!("Medians of {} rounds; ", settings.rounds);
    text += &format!("Linux {}, {cores} cores, load average {load} at the start.\n\n", kernel.trim());
    text += "| Work | Median (range) | Against | Result | Target | | Others | FUSE requests |\n";
    text += "|---|---|---|---|---|---|---|---|\n";
    Ok(text)
}

/// A row with the series that it shows.
pub(crate) struct Measured {
    pub row: Row,
    subject: Series,
    baseline: Option<Median>,
    /// The series that no row of the benchmark refers to.
    others: Vec<Median>,
}

struct Median {
    series: &'static str,
    value: f64,
}

impl Measured {
    pub(crate) fn new(benchmark: &Benchmark, row: &Row, samples: &Samples) -> Result<Self> {
        let recorded = |name: &str| {
            samples.series.get(name).ok_or_else(|| format!("{} recorded nothing as {name:?}", benchmark.name))
        };
        let baseline = match row.baseline() {
            Some(series) => Some(Median { series, value: recorded(series)?.median() }),
            None => None,
        };
        let mut others = Vec::new();
        for (&name, series) in &samples.series {
            if !benchmark.rows.iter().any(|row| row.refers_to(name)) {
                others.push(Median { series: name, value: series.median() });
            }
        }
        Ok(Self { row: *row, subject: recorded(row.subject)?.clone(), baseline, others })
    }

    /// The figure that the target is for.
    pub(crate) fn result(&self) -> f64 {
        match &self.baseline {
            Some(baseline) => self.subject.median() / baseline.value,
            None => self.subject.median(),
        }
    }

    pub(crate) fn is_missed(&self) -> bool {
        // Nothing divided by nothing is not a number, and meets no target.
        self.row.target.is_some_and(|target| self.result().is_nan() || self.result() > target.limit())
    }

    /// A result or a target, as a ratio or in the row's unit.
    pub(crate) fn figure(&self, value: f64) -> String {
        if self.baseline.is_some() { format!("{value:.2} ×") } else { amount(value, self.row.unit) }
    }

    pub(crate) fn line(&self) -> String {
        let unit = self.row.unit;
        let named = |median: &Median| format!("{} {}", median.series, amount(median.value, unit));
        let subject = named(&Median { series: self.row.subject, value: self.subject.median() });
        let lowest = amount(self.subject.lowest(), unit);
        let highest = amount(self.subject.highest(), unit);
        let verdict = match self.row.target {
            None => "",
            Some(_) if self.is_missed() => "**missed**",
            Some(_) => "met",
        };
        let cells = [
            self.row.title.to_string(),
            format!("{subject} ({lowest} to {highest})"),
            self.baseline.as_ref().map(named).unwrap_or_default(),
            self.figure(self.result()),
            self.row.target.map(|target| self.figure(target.limit())).unwrap_or_default(),
            verdict.to_string(),
            self.others.iter().map(named).collect::<Vec<_>>().join(", "),
            self.subject.median_traffic().map(describe_traffic).unwrap_or_default(),
        ];
        format!("| {} |\n", cells.join(" | "))
    }
}

fn amount(value: f64, unit: Unit) -> String {
    match unit {
        Unit::Microseconds if value < 1e4 => format!("{:.2} ms", value / 1e3),
        Unit::Microseconds if value < 1e5 => format!("{:.1} ms", value / 1e3),
        Unit::Microseconds => format!("{:.0} ms", value / 1e3),
        Unit::Bytes if value < 1e6 => format!("{value:.0} B"),
        Unit::Bytes => format!("{:.0} MB", value / 1e6),
        Unit::Mebibytes => format!("{value:.0} MiB"),
        Unit::Count => format!("{value:.0}"),
    }
}

fn describe_traffic(traffic: &Traffic) -> String {
    let share = |requests: u64| requests as f64 / traffic.per.count as f64;
    let mut kinds: Vec<_> = traffic.requests.iter().collect();
    kinds.sort_by_key(|(_, requests)| Reverse(**requests));

    let mut text = format!("{:.2} per {}", share(traffic.total()), traffic.per.what);
    for (kind, &requests) in kinds {
        if share(requests) >= RAREST_LISTED {
            text += &format!(", {kind} {:.1}", share(requests));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::samples::Per;

    /// Against a baseline whose median is 100 ms, with 20 requests for 10 files.
    fn measure(row: Row, everfs: [f64; 3]) -> Result<Measured> {
        let mut samples = Samples::default();
        samples.series_mut("disk").values = vec![1e5, 9e5, 1e5];
        samples.series_mut("everfs").values = everfs.into();
        let traffic = Traffic { requests: [("create".into(), 20)].into(), per: Per { count: 10, what: "file" } };
        samples.series_mut("everfs").traffic.push(traffic);
        Measured::new(&Benchmark::new("test").row(row), &row, &samples)
    }

    #[test]
    fn a_row_compares_medians_with_its_target() {
        let row = Row::time("untar", "everfs").at_most_times(0.6, "disk");
        let met = measure(row, [5e4, 9e5, 4e4]).unwrap();
        assert!(met.line().contains("| 0.50 × | 0.60 × | met |  | 2.00 per file, create 2.0 |"));
        let missed = measure(row, [7e4, 1e4, 8e4]).unwrap();
        assert!(missed.line().contains("| 0.70 × | 0.60 × | **missed** |"));
    }

    #[test]
    fn a_target_may_be_absolute_or_absent() {
        let row = Row::time("start", "everfs");
        assert!(!measure(row.at_most(15e3), [15e3; 3]).unwrap().is_missed());
        assert!(measure(row.at_most(15e3), [16e3; 3]).unwrap().is_missed());
        assert!(measure(row, [16e3; 3]).unwrap().line().contains("|  | 16.0 ms |  |  | disk 100 ms |"));
    }

    #[test]
    fn a_row_about_a_series_that_nobody_recorded_is_an_error() {
        let error = measure(Row::time("start", "misspelt"), [1.0; 3]).err().unwrap();
        assert_eq!(error.to_string(), "test recorded nothing as \"misspelt\"");
    }
}
