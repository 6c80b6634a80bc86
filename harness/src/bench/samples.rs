//! What the trials of one benchmark recorded.

use std::collections::BTreeMap;

/// Series of values by name. A series is usually named after its contender, and gains one value a round.
#[derive(Default)]
pub(crate) struct Samples {
    pub series: BTreeMap<&'static str, Series>,
}

#[derive(Clone, Default)]
pub(crate) struct Series {
    pub values: Vec<f64>,
    /// One for each value that was taken on an everfs mount with its requests counted.
    pub traffic: Vec<Traffic>,
}

/// FUSE requests by kind.
pub(crate) type RequestCounts = BTreeMap<String, u64>;

/// The FUSE requests that one piece of work caused.
#[derive(Clone)]
pub(crate) struct Traffic {
    pub requests: RequestCounts,
    pub per: Per,
}

/// What requests are divided by, such as 256 of "write".
#[derive(Clone, Copy)]
pub(crate) struct Per {
    pub count: usize,
    pub what: &'static str,
}

impl Samples {
    pub(crate) fn series_mut(&mut self, name: &'static str) -> &mut Series {
        self.series.entry(name).or_default()
    }
}

impl Series {
    pub(crate) fn median(&self) -> f64 {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        let lower = sorted[(sorted.len() - 1) / 2];
        let upper = sorted[sorted.len() / 2];
        (lower + upper) / 2.0
    }

    pub(crate) fn lowest(&self) -> f64 {
        self.values.iter().copied().fold(f64::INFINITY, f64::min)
    }

    pub(crate) fn highest(&self) -> f64 {
        self.values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
    }

    /// That of the round with the median number of requests.
    pub(crate) fn median_traffic(&self) -> Option<&Traffic> {
        let mut rounds: Vec<_> = self.traffic.iter().collect();
        rounds.sort_by_key(|traffic| traffic.total());
        rounds.get(rounds.len() / 2).copied()
    }
}

impl Traffic {
    pub(crate) fn between(before: &RequestCounts, after: RequestCounts, per: Per) -> Self {
        let mut requests = after;
        for (kind, count) in &mut requests {
            *count -= before.get(kind).unwrap_or(&0);
        }
        Self { requests, per }
    }

    pub(crate) fn total(&self) -> u64 {
        self.requests.values().sum()
    }
}
