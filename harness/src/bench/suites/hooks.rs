//! What an agent waits for at the start and the end of a turn, on a small tree and on a large one.

use std::fs;

use serde_json::{Value, json};

use crate::bench::benchmark::{Benchmark, Row};
use crate::bench::trial::Trial;
use crate::{Result, ensure};

/// In microseconds, as times are recorded.
const TARGET: f64 = 20_000.0;
const TURNS: u64 = 51;

/// It is the agent. It prints how many microseconds each call of the hook took, with the shell that it goes through.
const AGENT: &str = r#"cd mnt
hook() {
    local start=${EPOCHREALTIME/./}
    sh -c 'everfs hook claude' < "$1"
    echo $((${EPOCHREALTIME/./} - start))
}
for turn in $(seq "$1"); do
    hook ../begin.json
    echo "$turn" >> 0/0
    hook ../end.json
    sleep 0.05
done"#;

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    let hooks = Benchmark::new("hook")
        .once()
        .contender("small begin", |trial| time_turns(trial, 100, ["small begin", "small end"]))
        .contender("large begin", |trial| time_turns(trial, trial.shrunk(80_000), ["large begin", "large end"]))
        .row(Row::time("The hook that begins a turn, 100 files", "small begin").at_most(TARGET))
        .row(Row::time("The hook that begins a turn, 80000 files", "large begin").at_most(TARGET))
        .row(Row::time("The hook that ends a turn, 100 files", "small end").at_most(TARGET))
        .row(Row::time("The hook that ends a turn, 80000 files", "large end").at_most(TARGET));
    vec![hooks]
}

fn time_turns(trial: &mut Trial, files: u64, series: [&'static str; 2]) -> Result<()> {
    for file in 0..files {
        let dir = trial.dir.path(&format!("mnt/{}", file / 100));
        fs::create_dir_all(&dir)?;
        fs::write(format!("{dir}/{file}"), format!("file {file}\n"))?;
    }
    for (file, event) in [("begin.json", "UserPromptSubmit"), ("end.json", "Stop")] {
        let message =
            json!({"hook_event_name": event, "session_id": "s", "cwd": trial.dir.path("mnt"), "prompt": "go"});
        fs::write(trial.dir.path(file), message.to_string())?;
    }
    trial.dir.run(&["everfs", "mount", "mnt"])?;
    trial.dir.run(&["everfs", "sync", "mnt"])?;

    // A warning from a hook is no number, and so fails the trial.
    let times = trial.dir.text(&["bash", "-ec", AGENT, "agent", &TURNS.to_string()])?;
    for (time, series) in times.lines().zip(series.into_iter().cycle()) {
        trial.record(series, time.parse()?);
    }
    let last: Value = trial.dir.json(&["everfs", "-C", "mnt", "log", "--json", "-n", "1"])?;
    ensure!(last["run"] == TURNS, "the last change is not that of turn {TURNS}: {last}");
    Ok(())
}
