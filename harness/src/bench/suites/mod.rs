//! Every benchmark. To add one, write a function that declares it in one of these files, and name it in that
//! file's `benchmarks`.

mod backup;
mod beneath;
mod budget;
mod checkouts;
mod everyday;
mod finding;
mod growth;
mod hooks;
mod large_tree;
mod readiness;
mod year;

use super::benchmark::Benchmark;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Suite {
    /// Everyday work and growth, mostly on a tree of real source files
    Tree,
    /// Start-up, upgrades, large blobs, workspaces and the watch, on generated repositories
    Git,
    /// Marks, reverts and memory on Linux's source tree
    Large,
    /// Backup and recovery beside restic, on a large tree
    Backup,
}

impl Suite {
    pub(crate) fn benchmarks(self) -> Vec<Benchmark> {
        match self {
            Self::Tree => {
                let scaling = growth::benchmarks().into_iter().chain(budget::benchmarks()).chain(year::benchmarks());
                everyday::benchmarks().into_iter().chain(scaling).chain(finding::benchmarks()).collect()
            }
            Self::Large => large_tree::benchmarks(),
            Self::Git => {
                let starting = readiness::benchmarks().into_iter().chain(checkouts::benchmarks());
                starting.chain(beneath::benchmarks()).chain(hooks::benchmarks()).collect()
            }
            Self::Backup => backup::benchmarks(),
        }
    }
}

pub(crate) fn all() -> Vec<Benchmark> {
    <Suite as clap::ValueEnum>::value_variants().iter().flat_map(|suite| suite.benchmarks()).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn each_benchmark_has_its_own_name_and_something_to_do_even_when_quick() {
        let mut names = HashSet::new();
        for mut benchmark in all() {
            assert!(names.insert(benchmark.name), "{} is declared twice", benchmark.name);
            benchmark.drop_bystanders();
            assert!(!benchmark.contenders.is_empty(), "{} has no contender", benchmark.name);
            assert!(!benchmark.rows.is_empty(), "{} has no row", benchmark.name);
        }
    }
}
