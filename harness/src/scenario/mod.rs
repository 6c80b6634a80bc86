//! Runs scenario files on the machine that this program is on, be it a host, a container or a guest.

mod file;
mod junit;
mod observe;
mod opcodes;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use file::{EXPECTATIONS, Scenario};
pub use junit::escape;
use junit::{Case, Outcome};
pub use observe::check_history;
pub use opcodes::inline;

use crate::sandbox::Sandbox;
use crate::{Result, ensure, tree};

/// Run scenarios on this machine
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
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

#[derive(clap::Args)]
pub struct Selection {
    /// Run only the scenarios whose name contains one of these
    pub filters: Vec<String>,
    /// The directory of *.scenario files
    #[arg(long, default_value = "harness/scenarios", value_name = "DIR")]
    pub scenarios: PathBuf,
}

impl Selection {
    /// Names and paths, in order.
    pub fn files(&self) -> Result<Vec<(String, PathBuf)>> {
        let shown = self.scenarios.display();
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.scenarios).map_err(|error| format!("cannot read {shown}: {error}"))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().strip_suffix(".scenario").map(String::from);
            files.extend(name.map(|name| (name, entry.path())));
        }
        for filter in &self.filters {
            ensure!(files.iter().any(|(name, _)| name.contains(filter)), "no scenario in {shown} matches {filter:?}");
        }
        files.retain(|(name, _)| self.filters.is_empty() || self.filters.iter().any(|filter| name.contains(filter)));
        ensure!(!files.is_empty(), "there are no scenarios in {shown}");
        files.sort();
        Ok(files)
    }
}

pub fn run(everfs: &Path, args: Args) -> Result<()> {
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let suite = format!("Linux {}, uid {}", kernel.trim(), rustix::process::getuid().as_raw());
    let files = args.selection.files()?;
    println!("{} scenarios on {suite}", files.len());
    fs::create_dir_all(&args.results)?;
    let mut cases = Vec::new();
    for (name, path) in files {
        let start = Instant::now();
        let outcome = run_one(everfs, &args, &path, &args.results.join(&name));
        let outcome = outcome.unwrap_or_else(|error| Outcome::Failed(error.to_string()));
        let time = start.elapsed();
        match &outcome {
            Outcome::Passed => println!("ok    {name} ({:.1} s)", time.as_secs_f64()),
            Outcome::Skipped(reason) => println!("skip  {name} ({reason})"),
            Outcome::Failed(details) => {
                println!("FAIL  {name}\n      {}", details.trim_end().replace('\n', "\n      "))
            }
        }
        cases.push(Case { name, time, outcome });
    }
    fs::write(args.results.join("junit.xml"), junit::report(&suite, &cases))?;
    let (failed, skipped) = junit::tally(&cases);
    println!("{} passed, {failed} failed, {skipped} skipped", cases.len() - failed - skipped);
    ensure!(failed == 0, "scenarios failed; their logs and stores are in {}", args.results.display());
    Ok(())
}

fn run_one(everfs: &Path, args: &Args, path: &Path, kept: &Path) -> Result<Outcome> {
    let scenario = Scenario::parse(&fs::read_to_string(path)?)?;
    if scenario.needs_root && !rustix::process::geteuid().is_root() {
        return Ok(Outcome::Skipped("needs root"));
    }
    if kept.join("failure.txt").exists() {
        fs::remove_dir_all(kept)?;
    }
    let sandbox = Sandbox::new(everfs, Duration::from_secs(scenario.timeout * u64::from(args.patience)))?;
    let failure = match observe::observe(&sandbox, &scenario) {
        Ok(observed) if args.bless => {
            fs::write(path, scenario.blessed(&observed))?;
            String::new()
        }
        Ok(observed) => {
            let actual = |name| observed.get(name).map_or("", String::as_str);
            EXPECTATIONS.iter().filter_map(|&name| tree::diff(name, scenario.section(name), actual(name))).collect()
        }
        Err(error) => error.to_string(),
    };
    if failure.is_empty() {
        return Ok(Outcome::Passed);
    }
    let trouble = sandbox.keep(kept).err().map(|error| format!("\nnot all could be kept: {error}"));
    fs::write(kept.join("failure.txt"), &failure)?;
    Ok(Outcome::Failed(failure + &trouble.unwrap_or_default()))
}
