//! Runs scenario files on the machine that this program is on, be it a host, a container or a guest.

mod cast;
mod file;
mod junit;
mod needs;
mod observe;
mod opcodes;
mod selection;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use everfs_testkit::{Sandbox, text};
use file::{Scenario, Section, Sections};
use junit::{Case, Tally, Verdict};
use selection::ScenarioFile;
pub(crate) use selection::Selection;

use crate::disk::{Disk, DiskChoice};
use crate::recorded_dir::RecordedDir;
use crate::{Result, ensure};

/// Run scenarios on this machine
#[derive(clap::Args)]
pub(crate) struct RunArgs {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    disks: DiskChoice,
    /// Where junit.xml goes, and the logs, store and files of each failure
    #[arg(long, default_value = "target/harness/host", value_name = "DIR")]
    results: PathBuf,
    /// Rewrite the expectations in the scenario files, for review
    #[arg(long)]
    bless: bool,
    /// Multiply every timeout by this, on a slow machine
    #[arg(long, default_value_t = 1, value_name = "FACTOR")]
    patience: u16,
}

pub(crate) fn run(everfs: &Path, args: RunArgs) -> Result<()> {
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let suite = format!("Linux {}, uid {}", kernel.trim(), rustix::process::getuid().as_raw());
    let files = args.selection.files()?;
    println!("{} scenarios on {suite}", files.len());
    fs::create_dir_all(&args.results)?;

    let mut cases = Vec::new();
    for disk in args.disks.disks() {
        for file in &files {
            let start = Instant::now();
            let verdict = judge(everfs, &args, file, disk).unwrap_or_else(|error| Verdict::Failed(error.to_string()));
            let case = Case { name: case_name(file, disk), time: start.elapsed(), verdict };
            println!("{}", progress_line(&case));
            cases.push(case);
        }
    }

    fs::write(args.results.join("junit.xml"), junit::report(&suite, &cases))?;
    let Tally { passed, failed, skipped } = Tally::of(&cases);
    println!("{passed} passed, {failed} failed, {skipped} skipped");
    ensure!(failed == 0, "scenarios failed; their logs and stores are in {}", args.results.display());
    Ok(())
}

/// It is also where the evidence of a failure goes.
fn case_name(file: &ScenarioFile, disk: Disk) -> String {
    if disk == Disk::Host { file.name.clone() } else { format!("{}/{}", disk.name(), file.name) }
}

fn progress_line(Case { name, time, verdict }: &Case) -> String {
    match verdict {
        Verdict::Passed => format!("ok    {name} ({:.1} s)", time.as_secs_f64()),
        Verdict::Skipped(reason) => format!("skip  {name} ({reason})"),
        Verdict::Failed(details) => format!("FAIL  {name}\n      {}", details.trim_end().replace('\n', "\n      ")),
    }
}

fn judge(everfs: &Path, args: &RunArgs, file: &ScenarioFile, disk: Disk) -> Result<Verdict> {
    let scenario = Scenario::parse(&fs::read_to_string(&file.path)?)?;
    let evidence = args.results.join(case_name(file, disk));
    if evidence.join("failure.txt").exists() {
        fs::remove_dir_all(&evidence)?;
    }

    let timeout = scenario.timeout * u32::from(args.patience);
    let mounted = disk.mount()?;
    let dir = RecordedDir::within(mounted.sandbox(everfs, timeout)?)?;
    for need in &scenario.needs {
        if !need.is_met(&dir.sandbox)? {
            return Ok(Verdict::Skipped(need.lack()));
        }
    }
    let observed = match observe::observe(&mounted, &dir, &scenario) {
        Ok(observed) => observed,
        Err(error) => return fail(&dir.sandbox, &evidence, error.to_string()),
    };
    if args.bless {
        fs::write(&file.path, scenario.blessed(&observed))?;
        return Ok(Verdict::Passed);
    }
    let diffs = differences(&scenario.sections, &observed);
    if !diffs.is_empty() {
        return fail(&dir.sandbox, &evidence, diffs);
    }
    Ok(Verdict::Passed)
}

fn differences(expected: &Sections, observed: &Sections) -> String {
    let diff = |section: Section| text::diff(section.name(), expected.text(section), observed.text(section));
    Section::EXPECTATIONS.into_iter().filter_map(diff).collect()
}

/// Keeps the sandbox and the details in the directory `evidence`.
fn fail(sandbox: &Sandbox, evidence: &Path, mut details: String) -> Result<Verdict> {
    let kept = sandbox.keep(evidence);
    fs::write(evidence.join("failure.txt"), &details)?;
    if let Err(error) = kept {
        details += &format!("\nnot all could be kept: {error}");
    }
    Ok(Verdict::Failed(details))
}
