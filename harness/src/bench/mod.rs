//! Measures real mounts beside the plain disk, other FUSE filesystems and git.

mod report;
mod rows;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use report::Measured;
use rows::ROWS;

use crate::sandbox::Sandbox;
use crate::{Result, ensure, tree};

const TRIAL_TIMEOUT: Duration = Duration::from_secs(1800);

/// Measure everfs against its speed targets
#[derive(clap::Args)]
pub struct Args {
    /// The rows to measure [default: all]
    #[arg(value_parser = PossibleValuesParser::new(ROWS.iter().map(|row| row.name)))]
    rows: Vec<String>,
    /// How often each contender runs; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Leave out the contenders that a row's target does not refer to
    #[arg(long)]
    quick: bool,
    /// The source tree to work on, as made by packaging/real-tree.sh
    #[arg(long, value_name = "DIR")]
    tree: PathBuf,
    /// Where bench.md and bench.svg go
    #[arg(long, default_value = "target/bench", value_name = "DIR")]
    results: PathBuf,
}

pub fn run(everfs: &Path, args: Args) -> Result<()> {
    let source = args.tree.canonicalize().map_err(|error| format!("cannot use {}: {error}", args.tree.display()))?;
    let entries = tree::walk(&source, &[])?;
    let sizes: Vec<_> = entries.iter().filter(|(_, entry)| entry.is_file()).map(|(_, file)| file.len()).collect();
    ensure!(!sizes.is_empty(), "{} holds no files", source.display());
    let mut table = format!(
        "{} files, {} MB; medians of {} interleaved rounds; Linux {}, {} cores, load average {} at the start.\n\n{}",
        sizes.len(),
        sizes.iter().sum::<u64>() / 1_000_000,
        args.rounds,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        std::thread::available_parallelism()?,
        fs::read_to_string("/proc/loadavg")?.split(' ').next().unwrap_or_default(),
        report::TABLE_HEAD,
    );
    print!("{table}");
    fs::create_dir_all(&args.results)?;
    let mut sandbox = Sandbox::new(everfs, TRIAL_TIMEOUT)?;
    let mut done = Vec::new();
    for row in ROWS.iter().filter(|row| args.rows.is_empty() || args.rows.iter().any(|name| name == row.name)) {
        let mut measured = Measured { row, values: BTreeMap::new(), requests: Vec::new() };
        let mut trials = row.trials.to_vec();
        trials.retain(|&who| !args.quick || row.trials.len() == 1 || who == row.subject || Some(who) == row.baseline);
        for _ in 0..args.rounds {
            for who in &trials {
                sandbox.set_timeout(TRIAL_TIMEOUT);
                trial(&sandbox, &source, who, &mut measured)?;
            }
            // Nobody always runs in the wake of the same contender's clean-up.
            trials.rotate_left(1);
        }
        let line = measured.line(sizes.len());
        print!("{line}");
        table += &line;
        done.push(measured);
        fs::write(args.results.join("bench.md"), &table)?;
        fs::write(args.results.join("bench.svg"), report::chart(&done))?;
    }
    Ok(())
}

fn trial(sandbox: &Sandbox, source: &Path, who: &str, measured: &mut Measured) -> Result<()> {
    let (name, trials) = (measured.row.name, include_str!("trials.sh"));
    let function = name.replace('-', "_");
    let script =
        format!("{trials}\nmkdir trial; cd trial; trial_{function}; finish; cd \"$SCRATCH\"; rm -rf trial data/*");
    let mut command = sandbox.script(&script);
    let output = sandbox.output(&format!("{name} on {who}"), command.env("TREE", source).env("WHO", who))?;
    for line in String::from_utf8(output)?.lines() {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["value", contender, value] => measured.values.entry(contender.into()).or_default().push(value.parse()?),
            ["requests", before, after] => {
                let before: BTreeMap<String, u64> = serde_json::from_str(before)?;
                let mut after: BTreeMap<String, u64> = serde_json::from_str(after)?;
                after.iter_mut().for_each(|(kind, count)| *count -= before.get(kind).unwrap_or(&0));
                measured.requests.push(after);
            }
            _ => return Err(format!("{name} on {who} printed {line:?}").into()),
        }
    }
    Ok(())
}
