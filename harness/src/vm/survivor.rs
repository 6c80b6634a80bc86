//! The guest's side of the power-cut test: check what earlier boots were promised, then write until the cut.

use std::collections::HashSet;
use std::fs;
use std::io::Write;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use everfs_testkit::{Sandbox, text};
use rustix::fs::inotify;
use serde_json::Value;

use super::load::{self, Action, Files, Load, Step};
use super::phase::Phase;
use crate::recorded_dir::{RecordedDir, inline_bytes};
use crate::{Result, ensure};

/// The file that is written without a sync.
const UNSYNCED: &str = "unsynced";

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

/// A load that a cut ended. Its files are in a directory that is named after its seed.
#[derive(Clone, Copy)]
struct CutLoad {
    seed: u64,
    acknowledged: usize,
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

struct SurvivingHistory<'a> {
    dir: &'a RecordedDir,
    /// With the members of batches.
    opcodes: Vec<Value>,
    /// Every line of the data that the opcodes spell out.
    lines: HashSet<Vec<u8>>,
}

impl<'a> SurvivingHistory<'a> {
    fn read(dir: &'a RecordedDir) -> Result<Self> {
        let mut opcodes = dir.opcodes()?;
        let batches = opcodes.iter().filter_map(|opcode| opcode["operations"].as_array());
        let members: Vec<Value> = batches.flatten().cloned().collect();
        opcodes.extend(members);

        let mut lines = HashSet::new();
        for opcode in &opcodes {
            for field in ["content", "data"] {
                let bytes = inline_bytes(&opcode[field])?;
                lines.extend(bytes.split_inclusive(|&byte| byte == b'\n').map(Vec::from));
            }
        }
        Ok(Self { dir, opcodes, lines })
    }

    fn check_steps(&self, CutLoad { seed, acknowledged }: CutLoad) -> Result<()> {
        let mut load = Load::new(seed);
        for index in 0..acknowledged {
            let step = load.next_step();
            let path = format!("{seed}/{}", step.name);
            let kept = self.holds(&step, &path)?;
            ensure!(kept, "history lost step {index} of {acknowledged} acknowledged: {:?} {path}", step.action);
        }
        Ok(())
    }

    fn holds(&self, step: &Step, path: &str) -> Result<bool> {
        match step.action {
            Action::Append | Action::Rewrite | Action::Replace => Ok(self.lines.contains(&step.data)),
            Action::Delete => Ok(self.deletion_seq(path).is_some()),
            Action::Create => {
                // A file that is still there is compared with the replay later.
                let Some(seq) = self.deletion_seq(path) else { return Ok(true) };
                let last_content = self.dir.everfs(&["show", path, "--at", &(seq - 1).to_string()])?;
                Ok(last_content == step.data)
            }
        }
    }

    fn deletion_seq(&self, path: &str) -> Option<u64> {
        let deletion = self.opcodes.iter().find(|opcode| opcode["op"] == "FileDelete" && opcode["path"] == path)?;
        deletion["seq"].as_u64()
    }
}

/// Only the step after the last acknowledged one can have been under way.
fn check_files(CutLoad { seed, acknowledged }: CutLoad, mut found: Files) -> Result<()> {
    let mut load = Load::new(seed);
    let mut expected = Files::new();
    for _ in 0..acknowledged {
        load.next_step().apply(&mut expected);
    }

    let cut = load.next_step();
    let before_cut = expected.remove(&cut.name);
    let after_cut = found.remove(&cut.name);
    let survived = cut.may_leave(before_cut.as_deref(), after_cut.as_deref());
    ensure!(survived, "the cut during {:?} damaged {seed}/{}", cut.action, cut.name);

    found.remove(load::TEMPORARY);
    found.remove(UNSYNCED);
    let list = |files: &Files| -> String {
        files.iter().map(|(name, bytes)| format!("{seed}/{name} {}\n", text::content(bytes))).collect()
    };
    if let Some(diff) = text::diff("files", &list(&expected), &list(&found)) {
        return Err(diff.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_may_be_one_step_ahead_of_the_acknowledgements_but_not_behind() {
        let check = |acknowledged, files: &Files| check_files(CutLoad { seed: 7, acknowledged }, files.clone());
        let mut load = Load::new(7);
        let mut files = Files::new();
        for done in 1..=30 {
            load.next_step().apply(&mut files);
            check(done, &files).unwrap();
            check(done - 1, &files).unwrap();
        }
        assert!(check(35, &files).is_err());
    }
}
