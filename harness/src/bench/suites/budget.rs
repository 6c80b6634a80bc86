//! What Pijul costs under loads that it cannot follow save by save.

use std::fs;
use std::time::{Duration, Instant};

use crate::Result;
use crate::bench::benchmark::{Benchmark, Row};
use crate::bench::daemon::DaemonProcess;
use crate::bench::filesystem::Filesystem;
use crate::bench::trial::Trial;
use crate::bench::workdir::Workdir;

const SYNC: &[&str] = &["everfs", "-C", "mnt", "sync"];
const SECOND: f64 = 1e6;

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![database_commits(), save_beside(), burst_sync(), burst_unmount()]
}

/// The CPU time of the daemon and its workers for `work`, until Pijul has it all.
fn cpu_time_of(dir: &Workdir, work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    dir.run(SYNC)?;
    let daemon = DaemonProcess::serving(dir)?;
    let before = daemon.cpu_time()?;
    work()?;
    dir.run(SYNC)?;
    Ok(daemon.cpu_time()? - before)
}

fn database_commits() -> Benchmark {
    const CREATE: &str = "create table t(b); insert into t select randomblob(3000) from generate_series(1, 3000)";
    Benchmark::new("database-commits")
        .contender("everfs", |trial| {
            fs::create_dir(trial.dir.path("mnt"))?;
            trial.dir.run(&["sqlite3", "mnt/app.db", CREATE])?;
            Filesystem::Everfs.serve(&trial.dir)?;
            let commits: String =
                (1..=250).map(|row| format!("update t set b = randomblob(3000) where rowid = {row};")).collect();
            let used = cpu_time_of(&trial.dir, || trial.dir.run(&["sqlite3", "mnt/app.db", &commits]))?;
            trial.record_time("everfs", used);
            Ok(())
        })
        .row(Row::time("CPU time of 250 commits to 12 MB of SQLite", "everfs").at_most(3.0 * SECOND))
}

fn save_beside() -> Benchmark {
    Benchmark::new("save-beside")
        .contender("10", |trial| cpu_per_save(trial, 10))
        .contender("5000", |trial| cpu_per_save(trial, 5000))
        .row(Row::time("CPU time per save, by files beside it", "5000").at_most_times(1.5, "10"))
}

fn cpu_per_save(trial: &mut Trial, neighbours: u64) -> Result<()> {
    const SAVES: u32 = 150;
    fs::create_dir(trial.dir.path("mnt"))?;
    for number in 0..neighbours {
        fs::write(trial.dir.path(&format!("mnt/file-{number}")), format!("{number}\n"))?;
    }
    Filesystem::Everfs.serve(&trial.dir)?;
    trial.dir.run(SYNC)?;
    let daemon = DaemonProcess::serving(&trial.dir)?;
    let before = daemon.cpu_time()?;
    for save in 0..SAVES {
        fs::write(trial.dir.path("mnt/file-5"), format!("save {save}\n"))?;
    }
    // Not by `sync`, which also looks at every file.
    let last = trial.dir.status_number("seq")?;
    daemon.await_pijul(&trial.dir, last)?;
    trial.record_time(trial.contender, (daemon.cpu_time()? - before) / SAVES);
    Ok(())
}

/// Runs stress-ng's stressors of files and names in a new mount. Returns how long that took.
fn burst(trial: &Trial) -> Result<Duration> {
    fs::create_dir(trial.dir.path("mnt"))?;
    Filesystem::Everfs.serve(&trial.dir)?;
    let seconds = trial.shrunk(20).to_string();
    let stressors = ["--dir", "1", "--dentry", "1", "--rename", "1", "--chmod", "1", "--hdd", "1", "--hdd-bytes", "8M"];
    let start = Instant::now();
    trial.dir.run(&[&["stress-ng", "--temp-path", "mnt", "--timeout", &seconds], &stressors[..]].concat())?;
    Ok(start.elapsed())
}

fn burst_sync() -> Benchmark {
    Benchmark::new("burst-sync")
        .contender("everfs", |trial| {
            let took = burst(trial)?;
            trial.record_time("burst", took);
            trial.time("sync", |dir| dir.run(SYNC))
        })
        .once()
        .row(Row::time("sync after a burst of 20 s", "sync").at_most_times(1.0, "burst"))
}

fn burst_unmount() -> Benchmark {
    Benchmark::new("burst-unmount")
        .contender("everfs", |trial| {
            burst(trial)?;
            trial.time("everfs", |dir| dir.unmount())
        })
        .once()
        .row(Row::time("unmount after a burst of 20 s", "everfs").at_most(10.0 * SECOND))
}
