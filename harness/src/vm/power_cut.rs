//! The host's side of the power-cut test: kill QEMU at seeded moments, and have the next boot check.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::qemu::{Guest, Machine, Options};
use crate::sandbox::Sandbox;
use crate::{Result, ensure, pijul, tree};

/// Cuts pile up on one store, but checking it takes ever longer.
const CUTS_PER_DISK: u64 = 5;
const TIMEOUT: Duration = Duration::from_secs(900);
/// The lines by which the guest says what is being written, and after how many of them at most to cut.
const PHASES: [(&str, u32); 3] = [("writes", 40), ("compaction", 2), ("pijul", 6)];
/// So that each cut has something to lose.
const LEAST_ACKNOWLEDGED: usize = 10;

/// Cut a virtual machine's power under load, and check that all that was synced survives
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    machine: Options,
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

pub fn run(everfs: &Path, args: Args) -> Result<()> {
    let machine = Machine::new(args.machine, everfs, &[], args.results)?;
    let mut survived = 0;
    for first in (0..args.cuts).step_by(CUTS_PER_DISK as usize) {
        let steps = cut_one_disk(&machine, u64::from(args.seed) * 1000, first..args.cuts.min(first + CUTS_PER_DISK));
        match steps.and_then(|steps| check_clone(&machine, everfs).map(|()| steps)) {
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

fn cut_one_disk(machine: &Machine, base: u64, cuts: std::ops::Range<u64>) -> Result<usize> {
    machine.format()?;
    let job = format!("root power-cut-guest --seed {}", base + cuts.start);
    let (mut acknowledged, mut arguments) = (Vec::new(), job.clone());
    for cut in cuts {
        let mut random = fastrand::Rng::with_seed(base + cut);
        let (phase, most) = PHASES[cut as usize % PHASES.len()];
        let delay = Duration::from_micros(random.u64(..20_000));
        let steps = cut_during(machine.boot(&arguments, TIMEOUT)?, phase, random.u32(1..=most), delay)?;
        println!("cut {} during {phase}, after {steps} synced steps", cut + 1);
        acknowledged.push(steps);
        let counts: Vec<_> = acknowledged.iter().map(usize::to_string).collect();
        arguments = format!("{job} --acknowledged {}", counts.join(","));
    }
    machine.boot(&format!("{arguments} --last"), TIMEOUT)?.finish(|line| println!("  {line}"))?;
    Ok(acknowledged.iter().sum())
}

/// The stock program must get the guest's files out of the repository that went through the cuts.
fn check_clone(machine: &Machine, everfs: &Path) -> Result<()> {
    let sandbox = Sandbox::new(everfs, TIMEOUT)?;
    machine.fetch_results(&sandbox.path("fetched"))?;
    let (guest, repository) =
        (sandbox.path("fetched/sandbox"), std::fs::read_to_string(sandbox.path("fetched/repository"))?);
    let cloned = pijul::files(&pijul::clone(&sandbox, &guest.join(repository))?, &[])?;
    tree::diff("clone", &pijul::files(&guest.join("dir"), &[])?, &cloned).map_or(Ok(()), |diff| Err(diff.into()))
}

/// Returns how many steps the guest acknowledged.
fn cut_during(mut guest: Guest, phase: &str, mut wait_for: u32, delay: Duration) -> Result<usize> {
    let mut steps = 0;
    // This goes on after the cut, for the lines that were still on their way.
    while let Some(line) = guest.line()? {
        ensure!(!line.starts_with("guest exit"), "the guest's check or load failed");
        steps += usize::from(line == "writes");
        if line == phase && steps >= LEAST_ACKNOWLEDGED && wait_for > 0 {
            wait_for -= 1;
            if wait_for == 0 {
                std::thread::sleep(delay);
                guest.cut_power();
            }
        } else if !PHASES.iter().any(|(phase, _)| line == *phase) {
            println!("  {line}");
        }
    }
    ensure!(wait_for == 0, "the guest stopped before the cut");
    Ok(steps)
}
