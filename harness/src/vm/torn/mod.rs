//! Power cuts on a disk that loses, reorders and tears the writes that were not flushed.
//!
//! One guest works once, while QEMU logs its disk's writes and flushes. The host then makes images of what the disk could
//! have held at many moments, and recovers from each on a loop device.

mod crash;
pub(crate) mod guest;
mod log;
mod plot;
mod progress;
mod recovery;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crash::CrashState;
use everfs_testkit::{Sandbox, check};
use log::{Entry, Write};
use progress::Stage;
use rustix::mount::UnmountFlags;

use super::qemu::{Machine, MachineArgs};
use crate::recorded_dir::RecordedDir;
use crate::{Result, ensure};

const GUEST_TIMEOUT: Duration = Duration::from_secs(3000);
const CHECK_TIMEOUT: Duration = Duration::from_secs(300);
/// More of them say nothing new, and each keeps an image.
const MOST_FAILURES: usize = 5;

/// Check recovery from power cuts that lose, reorder and tear unflushed writes
#[derive(clap::Args)]
pub(crate) struct TornArgs {
    #[command(flatten)]
    machine: MachineArgs,
    /// How many crash states to check
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u16).range(1..))]
    states: u16,
    /// Fixes the load and the choice of states
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Cut only during this
    #[arg(long, value_parser = Stage::TESTED.map(Stage::name))]
    stage: Option<String>,
    /// Boot no guest, and use the log that the last run with this seed has left
    #[arg(long)]
    again: bool,
    /// Where the log goes, and the image of each state that fails
    #[arg(long, default_value = "target/harness/torn-writes", value_name = "DIR")]
    results: PathBuf,
}

/// The files of one test.
struct Site {
    results: PathBuf,
    /// It is short and plain enough for the kernel's command line, and the same in each run that uses one log.
    mountpoint: PathBuf,
}

pub(crate) fn run(everfs: &Path, args: TornArgs) -> Result<()> {
    ensure!(rustix::process::geteuid().is_root(), "only root can mount the crash states");
    fs::create_dir_all(&args.results)?;
    let results = args.results.canonicalize()?;
    let name = format!("everfs-torn-{:x}", fastrand::Rng::with_seed(path_seed(&results)).u64(..));
    let site = Site { results, mountpoint: Path::new("/run").join(name) };
    if !args.again {
        site.record(&Machine::new(args.machine, everfs, &[], site.results.clone())?, args.seed)?;
    }

    let log = fs::read(site.file("log"))?;
    let entries = log::parse(&log)?;
    let mut stages = Stage::TESTED.to_vec();
    stages.retain(|stage| args.stage.as_ref().is_none_or(|name| name == stage.name()));
    let states = crash::choose(&entries, &stages, args.states.into(), args.seed).ok_or("the log lacks a stage")?;
    let flushes = entries.iter().filter(|entry| matches!(entry, Entry::Flush)).count();
    println!("the log has {} writes and {flushes} flushes", entries.len() - flushes);

    fs::create_dir_all(&site.mountpoint)?;
    let outcome = site.check_all(everfs, &entries, &states, args.seed);
    fs::remove_dir(&site.mountpoint)?;
    outcome?;
    let count = |stage: &Stage| {
        format!("{} {}", states.iter().filter(|state| state.cut.progress.stage == *stage).count(), stage.name())
    };
    let counts: Vec<String> = stages.iter().map(count).collect();
    println!("all {} crash states with seed {} recovered: {}", states.len(), args.seed, counts.join(", "));
    Ok(())
}

fn path_seed(path: &Path) -> u64 {
    use std::hash::BuildHasher;
    std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default().hash_one(path)
}

fn copy_image(from: &Path, to: &Path) -> Result<File> {
    check(Command::new("cp").arg("--remove-destination").arg(from).arg(to))?;
    Ok(File::options().write(true).open(to)?)
}

fn apply(image: &File, write: Write<'_>) -> Result<()> {
    Ok(image.write_all_at(write.data, write.offset)?)
}

impl Site {
    fn file(&self, name: &str) -> PathBuf {
        self.results.join(name)
    }

    /// Leaves the disk as it was at first in `empty.img`, and all that the guest then did to it in `log`.
    fn record(&self, machine: &Machine, seed: u64) -> Result<()> {
        let empty = self.file("empty.img");
        File::create(&empty)?.set_len(progress::OFFSET + (1 << 20))?;
        let size = format!("{}k", progress::OFFSET >> 10);
        check(Command::new("mke2fs").args(["-qFt", "ext4", "-J", "size=16"]).arg(&empty).arg(size))?;
        let image = self.file("guest.img");
        copy_image(&empty, &image)?;
        File::create(self.file("log"))?;

        let job = format!("root torn-writes-guest --seed {seed} --mountpoint {}", self.mountpoint.display());
        let guest = machine.boot_logging(&job, GUEST_TIMEOUT, &image, &self.file("log"))?;
        guest.finish(|line| println!("  {line}"))?;
        Ok(fs::remove_file(image)?)
    }

    fn check_all(&self, everfs: &Path, entries: &[Entry<'_>], states: &[CrashState], seed: u64) -> Result<()> {
        // In memory, where the syncs of so many recoveries cost nothing.
        let work = tempfile::tempdir_in("/dev/shm")?;
        let durable_path = work.path().join("durable.img");
        let crashed_path = work.path().join("crashed.img");
        let durable = copy_image(&self.file("empty.img"), &durable_path)?;
        let mut applied = 0;
        let mut failures = 0;
        for (index, state) in states.iter().enumerate() {
            for entry in &entries[applied..state.cut.cached.start] {
                if let Entry::Write(write) = entry {
                    apply(&durable, *write)?;
                }
            }
            applied = state.cut.cached.start;
            let make_image = |path: &Path| -> Result<()> {
                let image = copy_image(&durable_path, path)?;
                state.survivors(entries).into_iter().try_for_each(|write| apply(&image, write))
            };
            make_image(&crashed_path)?;
            if let Err(error) = self.check_one(everfs, &crashed_path, state, seed) {
                let kept = self.file(&format!("state-{index}.img"));
                make_image(&kept)?;
                let progress = state.cut.progress;
                println!(
                    "FAIL  {}: cut during {} after {} steps",
                    kept.display(),
                    progress.stage.name(),
                    progress.steps
                );
                println!("      {}", error.to_string().trim_end().replace('\n', "\n      "));
                failures += 1;
                ensure!(failures < MOST_FAILURES, "{failures} of the first {} crash states did not recover", index + 1);
            }
            if (index + 1).is_multiple_of(50) {
                println!("  {} checked", index + 1);
            }
        }
        ensure!(failures == 0, "{failures} of {} crash states did not recover", states.len());
        Ok(())
    }

    fn check_one(&self, everfs: &Path, image: &Path, state: &CrashState, seed: u64) -> Result<()> {
        check(Command::new("mount").args(["-o", "loop,noinit_itable"]).arg(image).arg(&self.mountpoint))?;
        let recover = || -> Result<()> {
            let root = self.mountpoint.join(plot::SANDBOX);
            // No socket and no process outlives a boot.
            fs::remove_dir_all(root.join("run"))?;
            let dir = RecordedDir::within(Sandbox::at(root, everfs, CHECK_TIMEOUT)?)?;
            recovery::check(&dir, seed, state.cut.progress)
        };
        let outcome = recover();
        rustix::mount::unmount(&self.mountpoint, UnmountFlags::DETACH)?;
        outcome
    }
}
