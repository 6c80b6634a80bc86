//! Scenarios and power cuts in QEMU.

mod load;
mod phase;
pub(crate) mod power_cut;
mod promises;
mod qemu;
pub(crate) mod survivor;
pub(crate) mod torn;

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Result;
use crate::scenario::Selection;

/// Run scenarios in a virtual machine
#[derive(clap::Args)]
pub(crate) struct VmArgs {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    machine: qemu::MachineArgs,
    /// Run as an ordinary user, who mounts through fusermount3
    #[arg(long)]
    user: bool,
    /// Run so many rounds of the differential runner instead
    #[arg(long, value_name = "ROUNDS")]
    differential: Option<u32>,
    /// Each run gets a directory here, with junit.xml, the console log and what failures left
    #[arg(long, default_value = "target/harness", value_name = "DIR")]
    results: PathBuf,
}

pub(crate) fn run(everfs: &Path, args: VmArgs) -> Result<()> {
    let scenarios: Vec<_> = args.selection.files()?.into_iter().map(|file| file.path).collect();
    let who = if args.user { "user" } else { "root" };
    let results = args.results.join(format!("vm-{}-{who}", args.machine.kernel));
    let machine = qemu::Machine::new(args.machine, everfs, &scenarios, results)?;
    let timeout = Duration::from_secs(600 + 120 * scenarios.len() as u64);
    let job = match args.differential {
        Some(rounds) => format!("{who} differential --rounds {rounds} --results results"),
        None => format!("{who} run --scenarios scenarios --results results --patience 5"),
    };
    let guest = machine.boot(&job, timeout)?;
    let outcome = guest.finish(|line| println!("{line}"));
    // Also after a failure, whose evidence is among them.
    let fetched = machine.fetch_results(&machine.results);
    outcome.and(fetched).map_err(|error| format!("{error}; see {}", machine.results.display()).into())
}
