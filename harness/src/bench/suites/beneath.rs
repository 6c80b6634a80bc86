//! The watch beneath the mount: how soon a save shows and is recorded, and what a mark costs.

use std::fs;
use std::time::{Duration, Instant};

use crate::bench::benchmark::{Benchmark, Row};
use crate::bench::fixtures::{self, RepositorySize};
use crate::bench::trial::Trial;
use crate::{Result, ensure};

/// In microseconds, as times are recorded.
const MILLISECOND: f64 = 1000.0;
const SAVES: u64 = 40;
const BETWEEN_SAVES: Duration = Duration::from_millis(100);

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![saves(), marks()]
}

fn saves() -> Benchmark {
    Benchmark::new("beneath")
        .once()
        .contender("everfs", save_beneath)
        .row(Row::time("A save beneath the mount, until it shows through it", "shown").at_most(100.0 * MILLISECOND))
}

fn save_beneath(trial: &mut Trial) -> Result<()> {
    fs::create_dir(trial.dir.path("recorded"))?;
    trial.dir.run(&["everfs", "mount", "recorded", "--mountpoint", "mnt"])?;
    for save in 0..SAVES {
        let content = format!("save {save}\n");
        fs::write(trial.dir.path("recorded/file"), &content)?;
        let saved = Instant::now();
        while fs::read_to_string(trial.dir.path("mnt/file")).ok().as_ref() != Some(&content) {
            ensure!(saved.elapsed() < Duration::from_secs(10), "a save never showed");
            std::thread::sleep(Duration::from_micros(200));
        }
        trial.record_time("shown", saved.elapsed());
        std::thread::sleep(BETWEEN_SAVES.saturating_sub(saved.elapsed()));
    }
    let versions = trial.dir.count_lines(&["everfs", "-C", "mnt", "log", "--json", "file"])?;
    ensure!(versions == SAVES, "{SAVES} saves, 100 ms apart, made {versions} versions");
    Ok(())
}

fn marks() -> Benchmark {
    Benchmark::new("mark")
        .once()
        .contender("small", |trial| time_marks(trial, 500))
        .contender("large", |trial| time_marks(trial, 50_000))
        .row(Row::time("mark, 500 files", "small"))
        .row(Row::time("mark, 50000 files", "large").at_most_times(2.0, "small"))
}

fn time_marks(trial: &mut Trial, files: u64) -> Result<()> {
    let repository = fixtures::generated_repository(trial, RepositorySize { files, commits: 1 })?;
    trial.dir.run(&["git", "clone", "-q", "--no-hardlinks", &repository, "recorded"])?;
    trial.dir.run(&["everfs", "mount", "recorded", "--mountpoint", "mnt"])?;
    trial.dir.run(&["everfs", "sync", "mnt"])?;
    for round in 0..trial.rounds() {
        trial.time(trial.contender, |dir| dir.run(&["everfs", "-C", "mnt", "mark", &format!("m{round}")]))?;
    }
    Ok(())
}
