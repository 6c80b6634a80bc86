//! The command line: a module for each command, and a few that they share. It only parses and prints.

#[macro_use]
mod output;

mod apply;
mod backup;
mod bisect;
mod blame;
mod browse;
mod colour;
mod commit;
mod diff;
mod disable;
mod discard;
mod drop;
mod enable;
mod exec;
mod flags;
mod forget;
mod generate;
mod git;
mod grep;
mod hook;
mod hooks;
mod list;
mod listing;
mod log;
mod mark;
mod mcp;
mod moments;
mod mount;
mod notices;
mod ops;
mod pager;
mod patches;
mod progress;
mod prune;
mod question;
mod recover;
mod redo;
mod replay;
mod restore;
mod reverted;
mod run;
mod shell_init;
mod show;
mod status;
mod status_summary;
mod sync;
mod undo;
mod unmount;
mod upgrade;
mod verify;
mod workspace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::Result;
use crate::operations::Invocation;
use crate::operations::sync::{WORKER_COMMAND, serve_as_worker, use_worker_processes};
use crate::operations::upgrade::CHECK_COMMAND;

const AFTER_HELP: &str = "\
REV names a moment: a seq from `everfs log` (just after that save), N^ (just before the save N), a mark, `now`, an
age (90s, 10m, 3d, 'an hour ago'), a local time (14:05, noon, monday, 'yesterday 14:05', '2026-03-01 14:05'), @SECONDS
since 1970, or what `date` and Git print.

On a terminal, log, grep, blame, diff, show and ops go through $EVERFS_PAGER, $PAGER or less; --no-pager stops that.
--color=always or --color=never decides about colour, which NO_COLOR turns off too.

Exit status: 0 for success, 1 for a failure, 2 for wrong usage. `run` and `exec` exit with their command's status.";

/// Records every change to a directory, so that any moment can be read, restored or undone.
#[derive(Parser)]
#[command(name = "everfs", version, after_help = AFTER_HELP)]
struct Cli {
    /// Act as if started in PATH
    #[arg(short = 'C', global = true, value_name = "PATH")]
    directory: Option<PathBuf>,
    /// These two are described once, after the help, and not with every command.
    #[arg(long, global = true, hide = true, value_name = "WHEN", default_value = "auto")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "always")]
    color: colour::When,
    #[arg(long, global = true, hide = true)]
    no_pager: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Mount(mount::Args),
    Unmount(unmount::Args),
    Enable(enable::Args),
    Disable(disable::Args),
    ShellInit(shell_init::Args),
    List(list::Args),
    Status(status::Args),
    Sync(sync::Args),
    Log(log::Args),
    Grep(grep::Args),
    Blame(blame::Args),
    Ops(ops::Args),
    Show(show::Args),
    Diff(diff::Args),
    Restore(restore::Args),
    Replay(replay::Args),
    Mark(mark::Args),
    Run(run::Args),
    Undo(undo::Args),
    Redo(redo::Args),
    Hooks(hooks::Args),
    Hook(hook::Args),
    Mcp(mcp::Args),
    Prune(prune::Args),
    Forget(forget::Args),
    Drop(drop::Args),
    Verify(verify::Args),
    Backup(backup::Args),
    Recover(recover::Args),
    Browse(browse::Args),
    Git(git::Args),
    Workspace(workspace::Args),
    Commit(commit::Args),
    Discard(discard::Args),
    Apply(apply::Args),
    Exec(exec::Args),
    Bisect(bisect::Args),
    Upgrade(upgrade::Args),
    #[command(hide = true)]
    Generate(generate::Args),
    #[command(name = CHECK_COMMAND, hide = true)]
    CheckUpgrade,
    #[command(name = WORKER_COMMAND, hide = true)]
    PijulWorker {
        parent: i32,
    },
}

impl Command {
    fn may_print_much(&self) -> bool {
        matches!(self, Self::Log(_) | Self::Grep(_) | Self::Blame(_) | Self::Ops(_) | Self::Show(_) | Self::Diff(_))
    }
}

fn parse_and_dispatch() -> Result<()> {
    let mut root = Cli::command();
    let matches = match root.try_get_matches_from_mut(std::env::args_os()) {
        Ok(matches) => matches,
        Err(error) if error.use_stderr() && hook::was_meant() => {
            hook::report_usage(&error);
            return Ok(());
        }
        Err(error) => error.exit(),
    };
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let directory = cli.directory.clone().unwrap_or_else(|| ".".into());
    let invocation = Invocation::new(directory, notices::print).showing_tasks(progress::show);
    colour::choose(cli.color);
    if cli.command.may_print_much() && !cli.no_pager {
        pager::want();
    }
    moments::echo(&invocation, &root, &matches);
    dispatch(&invocation, cli)
}

fn dispatch(invocation: &Invocation, cli: Cli) -> Result<()> {
    match cli.command {
        Command::Mount(args) => mount::run(invocation, args),
        Command::Unmount(args) => unmount::run(invocation, args),
        Command::Enable(args) => enable::run(invocation, &args),
        Command::Disable(args) => disable::run(invocation, &args),
        Command::ShellInit(args) => shell_init::run(&args),
        Command::List(args) => list::run(&args),
        Command::Status(args) => status::run(invocation, args),
        Command::Sync(args) => sync::run(invocation, args),
        Command::Log(args) => log::run(invocation, args),
        Command::Grep(args) => grep::run(invocation, args, cli.directory.as_deref()),
        Command::Blame(args) => blame::run(invocation, args),
        Command::Ops(args) => ops::run(invocation, args),
        Command::Show(args) => show::run(invocation, args),
        Command::Diff(args) => diff::run(invocation, args),
        Command::Restore(args) => restore::run(invocation, args),
        Command::Replay(args) => replay::run(invocation, args),
        Command::Mark(args) => mark::run(invocation, args),
        Command::Run(args) => run::run(invocation, args),
        Command::Undo(args) => undo::run(invocation, args),
        Command::Redo(args) => redo::run(invocation, args),
        Command::Hooks(args) => hooks::run(invocation, &args),
        Command::Hook(args) => {
            hook::run(invocation, &args);
            Ok(())
        }
        Command::Mcp(args) => mcp::run(invocation, &args),
        Command::Prune(args) => prune::run(invocation, args),
        Command::Forget(args) => forget::run(invocation, args),
        Command::Drop(args) => drop::run(invocation, &args),
        Command::Verify(args) => verify::run(invocation, args),
        Command::Backup(args) => backup::run(invocation, args),
        Command::Recover(args) => recover::run(invocation, args),
        Command::Browse(args) => browse::run(invocation, args),
        Command::Git(args) => git::run(invocation, args),
        Command::Workspace(args) => workspace::run(invocation, args),
        Command::Commit(args) => commit::run(invocation, args),
        Command::Discard(args) => discard::run(invocation, args),
        Command::Apply(args) => apply::run(invocation, &args),
        Command::Exec(args) => exec::run(invocation, args),
        Command::Bisect(args) => bisect::run(invocation, args),
        Command::Upgrade(args) => upgrade::run(invocation, args),
        Command::Generate(args) => generate::run(Cli::command(), &args),
        Command::CheckUpgrade => upgrade::check(),
        Command::PijulWorker { parent } => serve_as_worker(parent),
    }
}

/// The whole `everfs` program.
pub fn main() -> ExitCode {
    if let Some(path) = shell_init::path_from_hook() {
        return output::finish(shell_init::before_prompt(&path));
    }
    use_worker_processes();
    output::finish(parse_and_dispatch())
}
