//! The command line: one file for each command. Only this module prints.

#[macro_use]
mod output;

mod commit;
mod discard;
mod git;
mod launch;
mod status;
mod sync;
mod target;
mod unmount;
mod upgrade;
mod workspace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use everfs::Result;

use target::Place;

/// Records every change to a directory, so that any moment can be read, restored or undone.
#[derive(Parser)]
#[command(name = "everfs", version)]
struct Cli {
    /// Act as if started in PATH
    #[arg(short = 'C', global = true, value_name = "PATH")]
    directory: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Unmount(unmount::Args),
    Status(status::Args),
    Sync(sync::Args),
    Git(git::Args),
    Workspace(workspace::Args),
    Commit(commit::Args),
    Discard(discard::Args),
    Upgrade(upgrade::Args),
    #[command(name = everfs::daemon::CHECK_COMMAND, hide = true)]
    CheckUpgrade,
}

fn run(cli: Cli) -> Result<()> {
    let place = &Place::new(cli.directory);
    match cli.command {
        Command::Unmount(args) => unmount::run(place, args),
        Command::Status(args) => status::run(place, args),
        Command::Sync(args) => sync::run(place, args),
        Command::Git(args) => git::run(place, args),
        Command::Workspace(args) => workspace::run(place, args),
        Command::Commit(args) => commit::run(place, args),
        Command::Discard(args) => discard::run(place, args),
        Command::Upgrade(args) => upgrade::run(place, args),
        Command::CheckUpgrade => upgrade::check(),
    }
}

pub fn main() -> ExitCode {
    output::finish(run(Cli::parse()))
}
