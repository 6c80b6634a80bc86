//! The guest's side of the power-cut test: check what earlier boots were promised, then write until the cut.

use std::collections::HashSet;
use std::fs;
use std::io::Write;
use std::mem::MaybeUninit;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::inotify;

use super::load::{self, Action, Files};
use crate::sandbox::Sandbox;
use crate::{Result, ensure, scenario, tree};

#[derive(clap::Args)]
pub struct Args {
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

pub fn run(everfs: &Path, args: Args) -> Result<()> {
    // The sandbox lies among the results and is never dropped, so that a failure keeps the store.
    let root = std::path::absolute("results/sandbox")?;
    let sandbox = &*Box::leak(Box::new(Sandbox::at(root, everfs, Duration::from_secs(1200))?));
    let start = Instant::now();
    sandbox.everfs(&["mount", "."])?;
    if !args.acknowledged.is_empty() {
        check(sandbox, &args)?;
        say(&format!("checked in {} s", start.elapsed().as_secs()))?;
        if args.last {
            return Ok(());
        }
        sandbox.everfs(&["mount", "."])?;
    }
    write_until_cut(sandbox, args.seed + args.acknowledged.len() as u64)
}

/// Returns once the host has the line.
fn say(line: &str) -> Result<()> {
    let mut port = std::io::stdout().lock();
    writeln!(port, "{line}")?;
    Ok(rustix::termios::tcdrain(&port)?)
}

fn write_until_cut(sandbox: &'static Sandbox, seed: u64) -> Result<()> {
    let directory = sandbox.path(format!("dir/{seed}"));
    fs::create_dir(&directory)?;
    // This also brings the directories that are watched below into being.
    sandbox.everfs(&["sync"])?;
    let store = sandbox.status_path("store")?;
    let entries = fs::read_dir(&store)?.flatten();
    let settled = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with("journal-"));
    announce_writes(settled.map(|entry| entry.path()).chain([store.join("packs")]).collect(), "compaction")?;
    announce_writes(vec![sandbox.status_path("pijul")?.join(".pijul/changes")], "pijul")?;
    for (index, step) in load::steps(seed).enumerate() {
        step.perform(&directory)?;
        say("writes")?;
        // Changes that nobody syncs may be lost, but must not damage anything.
        if index % 4 == 0 {
            fs::write(directory.join("unsynced"), step.data)?;
        }
    }
    Ok(())
}

/// Tells the host whenever the daemon writes in one of these directories, so that it can aim a cut.
fn announce_writes(directories: Vec<PathBuf>, phase: &'static str) -> Result<()> {
    let watcher = inotify::init(inotify::CreateFlags::CLOEXEC)?;
    for directory in directories {
        inotify::add_watch(&watcher, &directory, inotify::WatchFlags::MODIFY | inotify::WatchFlags::CREATE)
            .map_err(|error| format!("cannot watch {}: {error}", directory.display()))?;
    }
    std::thread::spawn(move || {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        while rustix::io::read(&watcher, &mut buffer).is_ok() && say(phase).is_ok() {}
    });
    Ok(())
}

fn check(sandbox: &Sandbox, args: &Args) -> Result<()> {
    sandbox.everfs(&["sync"])?;
    let mut opcodes = sandbox.json(&["ops"])?;
    opcodes.extend(opcodes.clone().iter().filter_map(|batch| batch["operations"].as_array()).flatten().cloned());
    let mut lines = HashSet::new();
    for opcode in &opcodes {
        for content in [&opcode["content"], &opcode["data"]] {
            lines.extend(scenario::inline(content)?.split_inclusive(|&byte| byte == b'\n').map(Vec::from));
        }
    }
    let repository = sandbox.status_path("pijul")?;
    sandbox.output("`pijul log`", sandbox.command("pijul").current_dir(&repository).arg("log"))?;
    if args.last {
        // The host makes the clone, which would take minutes under emulation.
        fs::write("results/repository", repository.strip_prefix(sandbox.path(""))?.as_os_str().as_encoded_bytes())?;
    }
    for (seed, &count) in (args.seed..).zip(&args.acknowledged) {
        for (index, step) in load::steps(seed).take(count).enumerate() {
            let path = format!("{seed}/{}", step.name);
            let deletion = opcodes.iter().find(|opcode| opcode["op"] == "FileDelete" && opcode["path"] == *path);
            let kept = match (step.action, deletion.and_then(|opcode| opcode["seq"].as_u64())) {
                (Action::Delete, deleted_at) => deleted_at.is_some(),
                (Action::Create, Some(seq)) => {
                    sandbox.everfs(&["show", &path, "--at", &(seq - 1).to_string()])? == step.data
                }
                // The file is still there, and so is compared with the replay below.
                (Action::Create, None) => true,
                _ => lines.contains(&step.data),
            };
            ensure!(kept, "history lost step {index} of {count} acknowledged: {:?} {path}", step.action);
        }
    }
    scenario::check_history(sandbox, &[])?;
    for (seed, &count) in (args.seed..).zip(&args.acknowledged) {
        check_files(seed, count, read(&sandbox.path(format!("dir/{seed}")))?)?;
    }
    Ok(fs::remove_dir_all(sandbox.path("replay"))?)
}

fn read(directory: &Path) -> Result<Files> {
    let paths = tree::walk(directory, &[])?.into_iter();
    paths.map(|(name, _)| Ok((name.to_string_lossy().into(), fs::read(directory.join(&name))?))).collect()
}

/// Only the step after the last acknowledged one can have been under way.
fn check_files(seed: u64, acknowledged: usize, mut found: Files) -> Result<()> {
    let (mut steps, mut expected) = (load::steps(seed), Files::new());
    steps.by_ref().take(acknowledged).for_each(|step| step.apply(&mut expected));
    let cut = steps.next().ok_or("the load ended")?;
    let survived = cut.may_leave(expected.remove(&cut.name).as_ref(), found.remove(&cut.name).as_ref());
    ensure!(survived, "the cut during {:?} damaged {seed}/{}", cut.action, cut.name);
    found.retain(|name, _| name != "temporary" && name != "unsynced");
    let list = |files: &Files| -> String {
        files.iter().map(|(name, bytes)| format!("{seed}/{name} {}\n", tree::content(bytes))).collect()
    };
    tree::diff("files", &list(&expected), &list(&found)).map_or(Ok(()), |diff| Err(diff.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_may_be_one_step_ahead_of_the_acknowledgements_but_not_behind() {
        let mut files = Files::new();
        for (done, step) in (1..).zip(load::steps(7).take(30)) {
            step.apply(&mut files);
            check_files(7, done, files.clone()).unwrap();
            check_files(7, done - 1, files.clone()).unwrap();
        }
        assert!(check_files(7, 35, files).is_err());
    }
}
