//! Makes the same random calls on a plain disk and on each writable mount, and compares what comes of them.

mod actor;
pub(crate) mod call;
mod round;
mod subject;
pub(crate) mod worker;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;
use round::{Round, Tally};
use subject::{PLAIN, Subject};

use crate::disk::{Disk, DiskChoice};
use crate::recorded_dir::RecordedDir;
use crate::{Result, ensure};

/// Compare each writable mount with the plain disk, call by call
#[derive(clap::Args)]
pub(crate) struct DifferentialArgs {
    #[command(flatten)]
    disks: DiskChoice,
    /// The mounts to compare [default: all]
    #[arg(long, value_delimiter = ',')]
    mount: Vec<Subject>,
    /// How many times to start from a fresh tree
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
    /// That of the first round; each later one adds 1
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// Where the logs, stores and files of a failure go
    #[arg(long, default_value = "target/harness/differential", value_name = "DIR")]
    results: PathBuf,
}

pub(crate) fn run(everfs: &Path, args: DifferentialArgs) -> Result<()> {
    let subjects = if args.mount.is_empty() { Subject::value_variants() } else { &args.mount };
    let mut failures = 0;
    for disk in args.disks.disks() {
        for &subject in subjects {
            let title = format!("{} on {}", subject.name(), disk.name());
            match judge(everfs, &args, disk, subject) {
                Ok(tally) => println!("ok    {title}: {tally}"),
                Err(error) => {
                    failures += 1;
                    println!("FAIL  {title}\n      {}", error.to_string().trim_end().replace('\n', "\n      "));
                }
            }
        }
    }
    ensure!(failures == 0, "a mount differs from its disk; the logs and stores are in {}", args.results.display());
    Ok(())
}

fn judge(everfs: &Path, args: &DifferentialArgs, disk: Disk, subject: Subject) -> Result<Tally> {
    let mounted = disk.mount()?;
    let timeout = Duration::from_secs(300 + 120 * args.rounds);
    let dir = RecordedDir::within(mounted.sandbox(everfs, timeout)?)?;
    if let Some(real) = mounted.disk_behind() {
        // bindfs itself loses set-id bits and shows stale links. A mount on it has to do as well as a local disk.
        std::fs::create_dir(real.join(PLAIN))?;
        std::os::unix::fs::symlink(real.join(PLAIN), dir.sandbox.path(PLAIN))?;
    }
    let repertoire = subject.repertoire(disk);
    let round = |index| Round { seed: u64::from(args.seed) + index, repertoire };
    let rounds: Vec<Round> = (0..args.rounds).map(round).collect();
    subject.prepare(&dir, &rounds)?;
    mounted.seal()?;
    let outcome = compare(&dir, subject, &rounds);
    if outcome.is_err() {
        // It is the difference that has to be reported, whatever else goes wrong.
        let _ = dir.sandbox.keep(&args.results.join(format!("{}-{}", disk.name(), subject.name())));
    }
    outcome
}

fn compare(dir: &RecordedDir, subject: Subject, rounds: &[Round]) -> Result<Tally> {
    subject.mount(dir)?;
    let mut tally = Tally::default();
    for round in rounds {
        round.play(&dir.sandbox, subject, &mut tally)?;
    }
    subject.remount(dir)?;
    for round in rounds {
        round.compare_trees(&dir.sandbox, subject).map_err(|error| format!("after a remount:\n{error}"))?;
    }
    if subject == Subject::Recording {
        dir.check_history(&[])?;
    }
    tally.check()?;
    Ok(tally)
}
