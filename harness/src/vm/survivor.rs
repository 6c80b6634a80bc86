//! The guest's side of the power-cut test: check what earlier boots were promised, then write until the cut.

use std::fs;
use std::io::Write;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use everfs_testkit::Sandbox;
use rustix::fs::inotify;

use super::load::{self, Load, UNSYNCED};
use super::phase::Phase;
use super::promises::{CutLoad, SurvivingHistory, check_files};
use crate::Result;
use crate::recorded_dir::RecordedDir;

#[derive(clap::Args)]
pub(crate) struct SurvivorArgs {
    /// The seed of the first load on this disk; each later one adds 1
    #[arg(long)]
    seed: u64,
    /// For each earlier load, how many of its steps were acknowledged
    #[arg(long, value_delimiter = ',')]
    acknowledged: Vec<usize>,
    /// Only check
    #[arg(long)]
    last: bool,
}

pub(crate) fn run(everfs: &Path, args: SurvivorArgs) -> Result<()> {
    // The sandbox lies among the results and is never dropped, so that a failure keeps the store.
    let sandbox = Sandbox::at(std::path::absolute("results/sandbox")?, everfs, Duration::from_secs(1200))?;
    let dir = ManuallyDrop::new(RecordedDir::within(sandbox)?);
    let earlier: Vec<_> =
        (args.seed..).zip(args.acknowledged).map(|(seed, acknowledged)| CutLoad { seed, acknowledged }).collect();

    let start = Instant::now();
    dir.everfs(&["mount", "."])?;
    if !earlier.is_empty() {
        dir.everfs(&["sync"])?;
        if args.last {
            leave_repository_path(&dir)?;
        }
        check_promises(&dir, &earlier)?;
        say(&format!("checked in {} s", start.elapsed().as_secs()))?;
        if args.last {
            return Ok(());
        }
        dir.everfs(&["mount", "."])?;
    }
    write_until_cut(&dir, args.seed + earlier.len() as u64)
}

/// Returns once the host has the line.
fn say(line: &str) -> Result<()> {
    let mut port = std::io::stdout().lock();
    writeln!(port, "{line}")?;
    Ok(rustix::termios::tcdrain(&port)?)
}

fn write_until_cut(dir: &RecordedDir, seed: u64) -> Result<()> {
    let directory = dir.path().join(seed.to_string());
    fs::create_dir(&directory)?;
    // This also brings the directories that are watched below into being.
    dir.everfs(&["sync"])?;
    announce_writes(&compacted_directories(&dir.store()?)?, Phase::Compaction)?;
    announce_writes(&[dir.pijul_repository()?.join(".pijul/changes")], Phase::Pijul)?;

    let mut load = Load::new(seed);
    for index in 0_u64.. {
        let step = load.next_step();
        step.perform(&directory)?;
        say(Phase::Writes.line())?;
        // Changes that nobody syncs may be lost, but must not damage anything.
        if index.is_multiple_of(4) {
            fs::write(directory.join(UNSYNCED), step.data)?;
        }
    }
    Ok(())
}

/// Where a store keeps its packs and its settled journal.
fn compacted_directories(store: &Path) -> Result<Vec<PathBuf>> {
    let mut directories = vec![store.join("packs")];
    for entry in fs::read_dir(store)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("journal-") {
            directories.push(entry.path());
        }
    }
    Ok(directories)
}

/// Tells the host whenever the daemon writes in one of these directories, so that it can aim a cut.
fn announce_writes(directories: &[PathBuf], phase: Phase) -> Result<()> {
    let watcher = inotify::init(inotify::CreateFlags::CLOEXEC)?;
    for directory in directories {
        inotify::add_watch(&watcher, directory, inotify::WatchFlags::MODIFY | inotify::WatchFlags::CREATE)
            .map_err(|error| format!("cannot watch {}: {error}", directory.display()))?;
    }
    std::thread::spawn(move || {
        let mut events = [MaybeUninit::uninit(); 4096];
        while rustix::io::read(&watcher, &mut events).is_ok() {
            if say(phase.line()).is_err() {
                break;
            }
        }
    });
    Ok(())
}

/// The host makes the clone, which would take minutes under emulation.
fn leave_repository_path(dir: &RecordedDir) -> Result<()> {
    let repository = dir.pijul_repository()?;
    let relative = repository.strip_prefix(dir.sandbox.root())?;
    Ok(fs::write("results/repository", relative.as_os_str().as_encoded_bytes())?)
}

/// Leaves the directory unmounted.
fn check_promises(dir: &RecordedDir, loads: &[CutLoad]) -> Result<()> {
    let history = SurvivingHistory::read(dir)?;
    let sandbox = &dir.sandbox;
    sandbox.output("`pijul log`", sandbox.command("pijul").current_dir(dir.pijul_repository()?).arg("log"))?;
    for &load in loads {
        history.check_steps(load)?;
    }
    dir.check_history(&[])?;
    for &load in loads {
        check_files(load, load::read_files(&dir.path().join(load.seed.to_string()))?)?;
    }
    Ok(fs::remove_dir_all(sandbox.path("replay"))?)
}
