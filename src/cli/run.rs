use std::ffi::OsString;
use std::io::{PipeWriter, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use everfs::opcode::{RunId, Seq};
use everfs::os::sys;
use everfs::record::{RUN_LEADER, Request};
use everfs::revert::Planner;
use everfs::{Context, Error, Result, text};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use rustix::process::{WaitOptions, wait};

use super::recorded::Recorded;
use super::target::Place;

const LISTED: usize = 15;

/// Run a command so that `everfs undo` can take back exactly what it changed
#[derive(clap::Args)]
pub struct Args {
    /// The command and its arguments. The directory is mounted first if need be
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

fn mounted(here: &Path) -> Result<Recorded> {
    let top = match Recorded::search(here)? {
        Some(recorded) if recorded.mount.is_some() => return Ok(recorded),
        Some(recorded) => recorded.top,
        None => here.into(),
    };
    // The command's own output stays apart from this.
    let mut mount = Command::new(std::env::current_exe()?);
    if !mount.arg("mount").arg(&top).stdin(Stdio::null()).stdout(std::io::stderr()).status()?.success() {
        return Err(Error::new("the command was not run, because its directory could not be mounted"));
    }
    Recorded::find(here)
}

fn ending_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGHUP])
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let here = place.or(None)?;
    let recorded = mounted(&here)?;
    let mountpoint = recorded.mount.as_ref().map_or(&recorded.top, |mount| &mount.mountpoint);
    // By its path, because this process may have been inside the directory before the mount.
    let workdir: std::path::PathBuf =
        mountpoint.join(here.strip_prefix(&recorded.top).unwrap_or(&here)).components().collect();
    std::env::set_current_dir("/")?;
    let (mut reports, report) = std::io::pipe()?;
    if sys::fork()?.is_none() {
        let failed = lead(&recorded, &workdir, &args.command, report).is_err_and(|error| {
            super::output::finish(Err(error));
            true
        });
        std::process::exit(failed.into());
    }
    drop(report);
    ending_signals().thread_block()?;
    let mut next = || {
        let mut number = [0; 8];
        reports.read_exact(&mut number).map_or_else(|_| std::process::exit(1), |()| i64::from_le_bytes(number))
    };
    let (id, command) = (RunId(next() as u64), next() as i32);
    // The terminal's own signals reach the command directly.
    std::thread::Builder::new().spawn(move || {
        while let Ok(signal) = ending_signals().wait() {
            if command > 0 && matches!(signal, Signal::SIGTERM | Signal::SIGHUP) {
                let _ = kill(Pid::from_raw(command), signal);
            }
        }
    })?;
    let status = next() as i32;
    if let Err(error) = summarise(&recorded, id) {
        note!("warning: cannot list the changes of run {id}: {error}");
    }
    std::process::exit(status)
}

/// The process that all of the run descends from. It adopts orphans, and stays for as long as any
/// is left, so that what they change later still belongs to the run.
fn lead(recorded: &Recorded, workdir: &Path, command: &[OsString], mut report: PipeWriter) -> Result<()> {
    let leader = std::process::id();
    std::fs::write("/proc/self/comm", RUN_LEADER)?;
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    let words = command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    let run: RunId = recorded.request(Request::RunStart { leader, command: words })?;
    let child = Command::new(&command[0]).args(&command[1..]).current_dir(workdir).env("PWD", workdir).spawn();
    // Only now, because a child inherits what is blocked.
    ending_signals().thread_block()?;
    let child = child.cannot("run", command[0].as_ref()).map(|child| child.id() as i32);
    let mut tell = |number: i64| drop(report.write_all(&number.to_le_bytes()));
    tell(run.0 as i64);
    tell(child.as_ref().map_or(0, |&pid| pid.into()));
    let status = match child {
        Ok(child) => loop {
            if let Some((_, ended)) = wait(WaitOptions::empty())?.filter(|(pid, _)| pid.as_raw_pid() == child) {
                break ended.exit_status().or(ended.terminating_signal().map(|signal| 128 + signal)).unwrap_or(1);
            }
        },
        Err(error) => {
            note!("error: {error}");
            if error.is(rustix::io::Errno::NOENT) { 127 } else { 126 }
        }
    };
    if let Err(error) = recorded.request::<Seq>(Request::RunEnd { run, status }) {
        note!("warning: the end of the run was not recorded: {error}");
    }
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null).and(rustix::stdio::dup2_stdout(&null)).and(rustix::stdio::dup2_stderr(&null))?;
    tell(status.into());
    while wait(WaitOptions::empty()).is_ok() {}
    recorded
        .mount
        .iter()
        .try_for_each(|mount| mount.client.service::<Option<RunId>>(&Request::RunGone { leader }).map(drop))
}

fn summarise(recorded: &Recorded, id: RunId) -> Result<()> {
    let history = recorded.history()?;
    let touched = Planner::new(&history).touched_by(&history.run(Some(id))?)?;
    let mut changes = Vec::new();
    for (path, stretches) in &touched {
        let (before, after) = (
            stretches.first().and_then(|first| first.before.as_ref()),
            stretches.last().and_then(|last| last.after.as_ref()),
        );
        if !history.alike(before, after)? {
            let action = before.map_or("create", |_| after.map_or("delete", |_| "modify"));
            changes.push((action, path, after.or(before).is_some_and(|entry| entry.is_dir())));
        }
    }
    if changes.is_empty() {
        note!("everfs: run {id} changed nothing");
        return Ok(());
    }
    note!("everfs: run {id} changed {}; `everfs undo {id}` takes it back", text::count(changes.len(), "path"));
    let lines = super::restore::lines(changes);
    lines.iter().take(LISTED).for_each(|line| note!("  {line}"));
    if lines.len() > LISTED {
        note!("  and {} more", lines.len() - LISTED);
    }
    Ok(())
}
