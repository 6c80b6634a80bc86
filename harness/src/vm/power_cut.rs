//! The host's side of the power-cut test: kill QEMU at seeded moments, and have the next boot check.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use everfs_testkit::{Sandbox, text};

use super::phase::Phase;
use super::qemu::{Guest, Machine, MachineArgs};
use crate::{Result, ensure, pijul};

/// Cuts pile up on one store, but checking it takes ever longer.
const CUTS_PER_DISK: u64 = 5;
const TIMEOUT: Duration = Duration::from_secs(900);
/// So that each cut has something to lose.
const LEAST_ACKNOWLEDGED: usize = 10;

/// Cut a virtual machine's power under load, and check that all that was synced survives
#[derive(clap::Args)]
pub(crate) struct PowerCutArgs {
    #[command(flatten)]
    machine: MachineArgs,
    /// How many times to cut
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u64).range(1..))]
    cuts: u64,
    /// Fixes the load and the moments of the cuts
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// Where the console log goes, and the store after a failure
    #[arg(long, default_value = "target/harness/power-cut", value_name = "DIR")]
    results: PathBuf,
}

pub(crate) fn run(everfs: &Path, args: PowerCutArgs) -> Result<()> {
    let machine = Machine::new(args.machine, everfs, &[], args.results)?;
    let base_seed = u64::from(args.seed) * 1000;
    let mut survived = 0;
    for first in (0..args.cuts).step_by(CUTS_PER_DISK as usize) {
        let cuts = first..args.cuts.min(first + CUTS_PER_DISK);
        match test_one_disk(&machine, everfs, base_seed, cuts) {
            Ok(steps) => survived += steps,
            Err(error) => {
                machine.fetch_results(&machine.results)?;
                return Err(format!("{error}; the console log and store are in {}", machine.results.display()).into());
            }
        }
    }
    println!("{} cuts with seed {}: all {survived} synced steps survived", args.cuts, args.seed);
    Ok(())
}

/// Returns how many steps the guest acknowledged in all.
fn test_one_disk(machine: &Machine, everfs: &Path, base_seed: u64, cuts: Range<u64>) -> Result<usize> {
    machine.format()?;
    let first_seed = base_seed + cuts.start;
    let mut acknowledged = Vec::new();
    for cut in cuts {
        let moment = CutMoment::choose(base_seed, cut);
        let guest = machine.boot(&guest_job(first_seed, &acknowledged), TIMEOUT)?;
        let steps = cut_at(guest, &moment)?;
        println!("cut {} during {}, after {steps} synced steps", cut + 1, moment.phase.line());
        acknowledged.push(steps);
    }
    let last_job = format!("{} --last", guest_job(first_seed, &acknowledged));
    machine.boot(&last_job, TIMEOUT)?.finish(|line| println!("  {line}"))?;
    check_clone(machine, everfs)?;
    Ok(acknowledged.iter().sum())
}

/// `acknowledged` has the number of steps of each earlier boot.
fn guest_job(first_seed: u64, acknowledged: &[usize]) -> String {
    let mut job = format!("root power-cut-guest --seed {first_seed}");
    if !acknowledged.is_empty() {
        let counts: Vec<_> = acknowledged.iter().map(usize::to_string).collect();
        job += &format!(" --acknowledged {}", counts.join(","));
    }
    job
}

/// The stock program must get the guest's files out of the repository that went through the cuts.
fn check_clone(machine: &Machine, everfs: &Path) -> Result<()> {
    let sandbox = Sandbox::new(everfs, TIMEOUT)?;
    machine.fetch_results(&sandbox.path("fetched"))?;
    let guest_sandbox = sandbox.path("fetched/sandbox");
    let repository = guest_sandbox.join(fs::read_to_string(sandbox.path("fetched/repository"))?);
    let clone = pijul::clone(&sandbox, &repository)?;

    let real = pijul::files(&guest_sandbox.join("dir"), &[])?;
    let cloned = pijul::files(&clone, &[])?;
    if let Some(diff) = text::diff("clone", &real, &cloned) {
        return Err(diff.into());
    }
    Ok(())
}

/// The power goes `delay` after the guest has announced `phase` so many times.
struct CutMoment {
    phase: Phase,
    announcements: u32,
    delay: Duration,
}

impl CutMoment {
    fn choose(base_seed: u64, cut: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(base_seed + cut);
        let phase = Phase::ALL[cut as usize % Phase::ALL.len()];
        let most_announcements = match phase {
            Phase::Writes => 40,
            Phase::Compaction => 2,
            Phase::Pijul => 6,
        };
        let delay = Duration::from_micros(random.u64(..20_000));
        let announcements = random.u32(1..=most_announcements);
        Self { phase, announcements, delay }
    }
}

/// Returns how many steps the guest acknowledged.
fn cut_at(mut guest: Guest, moment: &CutMoment) -> Result<usize> {
    let mut steps = 0;
    let mut awaited = moment.announcements;
    // This goes on after the cut, for the lines that were still on their way.
    while let Some(line) = guest.line()? {
        ensure!(!line.starts_with("guest exit"), "the guest's check or load failed");
        let Some(phase) = Phase::announced_by(&line) else {
            println!("  {line}");
            continue;
        };
        if phase == Phase::Writes {
            steps += 1;
        }
        if phase == moment.phase && steps >= LEAST_ACKNOWLEDGED && awaited > 0 {
            awaited -= 1;
            if awaited == 0 {
                std::thread::sleep(moment.delay);
                guest.cut_power();
            }
        }
    }
    ensure!(awaited == 0, "the guest stopped before the cut");
    Ok(steps)
}
