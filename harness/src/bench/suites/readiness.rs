//! How soon a mount can be used: start-up, the pause of an upgrade, a large blob, a new workspace and a prompt.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use crate::Result;
use crate::bench::benchmark::{Benchmark, Row, Unit};
use crate::bench::daemon::DaemonProcess;
use crate::bench::fixtures::{self, FIRST_FILE, RepositorySize};
use crate::bench::trial::Trial;
use crate::bench::workdir::Workdir;

/// In microseconds, as times are recorded.
const MILLISECOND: f64 = 1000.0;

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![start(), upgrade(), blob(), workspace(), prompt()]
}

fn repository_of(trial: &Trial, files: u64) -> Result<String> {
    fixtures::generated_repository(trial, RepositorySize { files, commits: 1 })
}

fn mount_git(dir: &Workdir, repository: &str) -> Result<()> {
    dir.run(&["everfs", "git", "--repo", repository, "--mountpoint", "mnt"])
}

fn mount_workspace(dir: &Workdir, repository: &str) -> Result<()> {
    dir.run(&["everfs", "workspace", "mnt", "--repo", repository])
}

fn delete_workspace(dir: &Workdir) -> Result<()> {
    dir.unmount()?;
    dir.run(&["everfs", "workspace", "mnt", "--delete", "--yes"])
}

/// In this process, because starting another would be a good part of the time that is measured.
fn read_first_line(dir: &Workdir, checkout: &str) -> Result<()> {
    let file = File::open(dir.path(&format!("{checkout}/{FIRST_FILE}")))?;
    BufReader::new(file).lines().next().ok_or("the first file is empty")??;
    Ok(())
}

fn start() -> Benchmark {
    fn time_starts(trial: &mut Trial, commits: u64) -> Result<()> {
        let repository = fixtures::generated_repository(trial, RepositorySize { files: 500, commits })?;
        for _ in 0..trial.rounds() {
            trial.time(trial.contender, |dir| {
                mount_git(dir, &repository)?;
                read_first_line(dir, "mnt/HEAD")
            })?;
            trial.dir.unmount()?;
        }
        Ok(())
    }
    Benchmark::new("start")
        .once()
        .contender("short", |trial| time_starts(trial, 1))
        .contender("long", |trial| time_starts(trial, 100_000))
        .row(Row::time("Git mount, command to first file, 1 commit", "short").at_most(15.0 * MILLISECOND))
        .row(Row::time("Git mount, command to first file, 100000 commits", "long").at_most(15.0 * MILLISECOND))
}

fn prompt() -> Benchmark {
    /// Prints the microseconds that each of 101 prompts takes.
    const PROMPTS: &str = r#"eval "$(everfs shell-init bash)"; cd "$1"
        for _ in {0..100}; do
            start=${EPOCHREALTIME/./}; eval "$PROMPT_COMMAND"; echo $((${EPOCHREALTIME/./} - start))
        done"#;
    fn time_prompts(trial: &mut Trial, series: &'static str, dir: &str) -> Result<()> {
        for line in trial.dir.text(&["bash", "-c", PROMPTS, "bash", dir])?.lines() {
            trial.record_time(series, Duration::from_micros(line.parse()?));
        }
        Ok(())
    }
    Benchmark::new("prompt")
        .once()
        .contender("everfs", |trial| {
            trial.dir.run(&["mkdir", "-p", "mnt/src"])?;
            // Without systemd it fails, with the directory enabled and mounted all the same.
            trial.dir.run(&["sh", "-c", "everfs enable mnt; everfs list | grep 'mounted .*mnt  (enabled)'"])?;
            time_prompts(trial, "inside", "mnt/src")?;
            time_prompts(trial, "outside", ".")?;
            trial.dir.run(&["everfs", "disable", "mnt"])
        })
        .row(Row::time("Prompt hook in bash, in an enabled mount", "inside").at_most(5.0 * MILLISECOND))
        .row(Row::time("Prompt hook in bash, elsewhere", "outside").at_most(5.0 * MILLISECOND))
}

fn upgrade() -> Benchmark {
    let pause = |title, series| Row::time(title, series).at_most(20.0 * MILLISECOND);
    Benchmark::new("upgrade")
        .once()
        .contender("everfs", upgrade_each_kind_of_mount)
        .row(pause("Upgrade pause, Git mount, 5000 files known", "git"))
        .row(pause("Upgrade pause, workspace, 5000 files known", "workspace"))
        .row(pause("Upgrade pause, workspace, 5000 files changed", "changed"))
        .row(pause("Upgrade pause, recording mount, 5000 files known", "recording"))
}

fn upgrade_each_kind_of_mount(trial: &mut Trial) -> Result<()> {
    let repository = repository_of(trial, 5000)?;

    mount_git(&trial.dir, &repository)?;
    record_pauses(trial, "git", "mnt/HEAD")?;
    trial.dir.unmount()?;

    mount_workspace(&trial.dir, &repository)?;
    record_pauses(trial, "workspace", "mnt")?;
    trial.dir.run(&["find", "mnt/src", "-type", "f", "-exec", "chmod", "+x", "{}", "+"])?;
    record_pauses(trial, "changed", "mnt")?;
    delete_workspace(&trial.dir)?;

    trial.dir.run(&["git", "clone", "-q", &repository, "recorded"])?;
    trial.dir.run(&["everfs", "mount", "recorded", "--mountpoint", "mnt"])?;
    trial.dir.run(&["everfs", "sync", "mnt"])?;
    record_pauses(trial, "recording", "mnt")
}

/// The pauses of 51 upgrades as the daemon reports them, once it knows every file below `checkout`.
fn record_pauses(trial: &mut Trial, series: &'static str, checkout: &str) -> Result<()> {
    trial.dir.run(&["du", "-s", &format!("{checkout}/")])?;
    for _ in 0..51 {
        let reply = trial.dir.json(&["everfs", "upgrade", checkout, "--json"])?;
        let pause = reply["pause_us"].as_u64().ok_or("`everfs upgrade` reported no pause")?;
        trial.record_time(series, Duration::from_micros(pause));
    }
    Ok(())
}

fn blob() -> Benchmark {
    Benchmark::new("blob")
        .once()
        .contender("everfs", |trial| {
            fixtures::make_blob_repository(&trial.dir, trial.shrunk(1 << 30))?;
            mount_git(&trial.dir, "repo")?;
            let read = ["dd", "if=mnt/HEAD/blob", "of=/dev/null", "bs=1M", "iflag=direct", "status=none"];
            trial.time("first", |dir| dir.run(&read))?;
            trial.time("second", |dir| dir.run(&read))?;
            let inflated = trial.dir.status_number("large_inflated")?;
            trial.record("inflated", inflated as f64);
            let peak_mebibytes = DaemonProcess::serving(&trial.dir)?.peak_memory()? >> 20;
            trial.record("peak", peak_mebibytes as f64);
            Ok(())
        })
        .row(Row::time("1 GiB blob, first read past the page cache", "first"))
        .row(Row::time("1 GiB blob, second read past the page cache", "second"))
        .row(Row::new("1 GiB blob, times inflated", "inflated", Unit::Count).at_most(1.0))
        .row(Row::new("1 GiB blob, peak memory of the daemon", "peak", Unit::Mebibytes).at_most(128.0 + 1024.0))
}

fn workspace() -> Benchmark {
    Benchmark::new("workspace")
        .contender("everfs", |trial| {
            let small = repository_of(trial, 5000)?;
            let large = repository_of(trial, 50_000)?;
            let plain = trial.dir.path("plain");
            trial.time("git-worktree", |dir| {
                dir.run(&["git", "-C", &small, "worktree", "add", "-q", "--detach", &plain])
            })?;
            trial.dir.run(&["git", "-C", &small, "worktree", "remove", &plain])?;
            time_new_workspace(trial, &small, "ready-5k", "status-5k")?;
            time_new_workspace(trial, &large, "ready-50k", "status-50k")
        })
        .row(Row::time("git worktree add, 5000 files", "git-worktree"))
        .row(Row::time("Workspace, command to first file, 5000 files", "ready-5k").at_most_times(0.1, "git-worktree"))
        .row(Row::time("Workspace, command to first file, 50000 files", "ready-50k").at_most_times(2.0, "ready-5k"))
        .row(Row::time("Workspace, first git status, 5000 files", "status-5k"))
        .row(Row::time("Workspace, first git status, 50000 files", "status-50k"))
}

fn time_new_workspace(
    trial: &mut Trial,
    repository: &str,
    ready_series: &'static str,
    status_series: &'static str,
) -> Result<()> {
    trial.time(ready_series, |dir| {
        mount_workspace(dir, repository)?;
        read_first_line(dir, "mnt")
    })?;
    trial.time(status_series, |dir| dir.run(&["git", "-C", "mnt", "status", "--porcelain"]))?;
    delete_workspace(&trial.dir)
}
