//! The command line: a module for each command, and a few that they share. Only this module prints.

#[macro_use]
mod output;

mod browse;
mod commit;
mod diff;
mod discard;
mod forget;
mod generate;
mod git;
mod launch;
mod list;
mod log;
mod mark;
mod mount;
mod ops;
mod patch;
mod processes;
mod prune;
mod recorded;
mod replay;
mod restore;
mod run;
mod show;
mod status;
mod sync;
mod target;
mod timeline;
mod undo;
mod unmount;
mod upgrade;
mod verify;
mod workspace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use everfs::Result;

use target::Place;

const AFTER_HELP: &str = "\
REV is a seq from `everfs log` (the state after that opcode), a mark, `now`, an age (90s, 10m, 2h, 3d,
'2 hours ago'), a local time (14:05, 'yesterday 14:05', '2026-03-01 14:05') or RFC 3339.

Exit status: 0 for success, 1 for a failure, 2 for wrong usage. `run` exits with its command's status.";

/// Records every change to a directory, so that any moment can be read, restored or undone.
#[derive(Parser)]
#[command(name = "everfs", version, after_help = AFTER_HELP)]
struct Cli {
    /// Act as if started in PATH
    #[arg(short = 'C', global = true, value_name = "PATH")]
    directory: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Mount(mount::Args),
    Unmount(unmount::Args),
    List(list::Args),
    Status(status::Args),
    Sync(sync::Args),
    Log(log::Args),
    Ops(ops::Args),
    Show(show::Args),
    Diff(diff::Args),
    Restore(restore::Args),
    Replay(replay::Args),
    Mark(mark::Args),
    Run(run::Args),
    Undo(undo::Args),
    Prune(prune::Args),
    Forget(forget::Args),
    Verify(verify::Args),
    Browse(browse::Args),
    Git(git::Args),
    Workspace(workspace::Args),
    Commit(commit::Args),
    Discard(discard::Args),
    Upgrade(upgrade::Args),
    #[command(hide = true)]
    Generate(generate::Args),
    #[command(name = everfs::daemon::CHECK_COMMAND, hide = true)]
    CheckUpgrade,
}

fn dispatch(cli: Cli) -> Result<()> {
    let place = &Place::new(cli.directory);
    match cli.command {
        Command::Mount(args) => mount::run(place, args),
        Command::Unmount(args) => unmount::run(place, args),
        Command::List(args) => list::run(args),
        Command::Status(args) => status::run(place, args),
        Command::Sync(args) => sync::run(place, args),
        Command::Log(args) => log::run(place, args),
        Command::Ops(args) => ops::run(place, args),
        Command::Show(args) => show::run(place, args),
        Command::Diff(args) => diff::run(place, args),
        Command::Restore(args) => restore::run(place, args),
        Command::Replay(args) => replay::run(place, args),
        Command::Mark(args) => mark::run(place, args),
        Command::Run(args) => run::run(place, args),
        Command::Undo(args) => undo::run(place, args),
        Command::Prune(args) => prune::run(place, args),
        Command::Forget(args) => forget::run(place, args),
        Command::Verify(args) => verify::run(place, args),
        Command::Browse(args) => browse::run(place, args),
        Command::Git(args) => git::run(place, args),
        Command::Workspace(args) => workspace::run(place, args),
        Command::Commit(args) => commit::run(place, args),
        Command::Discard(args) => discard::run(place, args),
        Command::Upgrade(args) => upgrade::run(place, args),
        Command::Generate(args) => generate::run(Cli::command(), args),
        Command::CheckUpgrade => upgrade::check(),
    }
}

pub fn main() -> ExitCode {
    output::finish(dispatch(Cli::parse()))
}
