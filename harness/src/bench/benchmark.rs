//! How a benchmark is declared: who takes part, and the rows of the report with their targets.

use super::trial::Trial;
use crate::Result;

pub(crate) struct Benchmark {
    /// What chooses it on the command line.
    pub name: &'static str,
    pub contenders: Vec<Contender>,
    pub repeat: Repeat,
    pub rows: Vec<Row>,
}

/// Gets a trial of its own in each round.
pub(crate) struct Contender {
    pub name: &'static str,
    pub work: Box<Work>,
}

type Work = dyn Fn(&mut Trial) -> Result<()>;

#[derive(Clone, Copy)]
pub(crate) enum Repeat {
    EachRound,
    /// For work that repeats itself, or that is too large to repeat.
    Once,
}

/// One line of the report.
#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub title: &'static str,
    /// The series of samples that this row is about.
    pub subject: &'static str,
    pub unit: Unit,
    pub target: Option<Target>,
}

#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Microseconds,
    Bytes,
    Mebibytes,
    Count,
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    /// The subject's median is at most this, in the row's unit.
    AtMost(f64),
    /// The subject's median is at most `factor` times that of the series `baseline`.
    Relative { factor: f64, baseline: &'static str },
}

impl Benchmark {
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, contenders: Vec::new(), repeat: Repeat::EachRound, rows: Vec::new() }
    }

    pub(crate) fn contender(mut self, name: &'static str, work: impl Fn(&mut Trial) -> Result<()> + 'static) -> Self {
        self.contenders.push(Contender { name, work: Box::new(work) });
        self
    }

    pub(crate) fn once(self) -> Self {
        Self { repeat: Repeat::Once, ..self }
    }

    pub(crate) fn row(mut self, row: Row) -> Self {
        self.rows.push(row);
        self
    }

    /// Leaves out the contenders that no row refers to. A sole contender records every series, so it stays.
    pub(crate) fn drop_bystanders(&mut self) {
        if self.contenders.len() > 1 {
            self.contenders.retain(|contender| self.rows.iter().any(|row| row.refers_to(contender.name)));
        }
    }
}

impl Row {
    /// A row with no target yet.
    pub(crate) fn new(title: &'static str, subject: &'static str, unit: Unit) -> Self {
        Self { title, subject, unit, target: None }
    }

    pub(crate) fn time(title: &'static str, subject: &'static str) -> Self {
        Self::new(title, subject, Unit::Microseconds)
    }

    pub(crate) fn at_most(self, limit: f64) -> Self {
        Self { target: Some(Target::AtMost(limit)), ..self }
    }

    pub(crate) fn at_most_times(self, factor: f64, baseline: &'static str) -> Self {
        Self { target: Some(Target::Relative { factor, baseline }), ..self }
    }

    pub(crate) fn baseline(&self) -> Option<&'static str> {
        match self.target {
            Some(Target::Relative { baseline, .. }) => Some(baseline),
            Some(Target::AtMost(_)) | None => None,
        }
    }

    pub(crate) fn refers_to(&self, series: &str) -> bool {
        self.subject == series || self.baseline() == Some(series)
    }
}

impl Target {
    /// The highest result that meets it.
    pub(crate) fn limit(self) -> f64 {
        match self {
            Self::AtMost(limit) => limit,
            Self::Relative { factor, .. } => factor,
        }
    }
}
