//! Reading a history that has been kept under its size limit for a year.

use std::fs;

use crate::Result;
use crate::bench::benchmark::{Benchmark, Row};
use crate::bench::trial::Trial;
use crate::bench::workdir::Workdir;

/// Works for as many days as its argument says, up to today, and writes ten times the limit in a year.
const WORK: &str = r#"set -e
mkdir mnt
for ((day = $1; day > 0; day--)); do
    ago() { faked FAKETIME=-${day}d NO_FAKE_STAT=1 everfs "$@"; }
    ago mount mnt --store store --max-size 30M
    echo "what was found $day days ago" >> mnt/paper
    for commit in 1 2 3 4 5 6 7; do
        dd if=/dev/urandom of=mnt/app.db bs=128K seek=$((commit % 2)) count=1 conv=notrunc status=none
        echo "day $day, commit $commit" >> mnt/app.log
    done
    everfs sync mnt
    ago -C mnt prune
    everfs unmount mnt
done"#;

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    let log = Benchmark::new("year-log")
        .contender("month", |trial| time_log(trial, 30))
        .contender("year", |trial| time_log(trial, 365))
        .row(Row::time("log PATH, by days of work", "year").at_most_times(2.0, "month"));
    vec![log]
}

fn time_log(trial: &mut Trial, days: u64) -> Result<()> {
    let days = trial.shrunk(days).to_string();
    let history = trial.fixture(&format!("{days}-days"), |dir| work(dir, &days))?;
    history.run(&["everfs", "mount", "mnt", "--store", "store"])?;
    trial.time(trial.contender, |_| history.run(&["everfs", "-C", "mnt", "log", "app.db"]))?;
    history.unmount()
}

fn work(dir: &Workdir, days: &str) -> Result<()> {
    fs::write(dir.path("work"), [everfs_testkit::FAKED, WORK].concat())?;
    dir.run(&["bash", "work", days])
}
