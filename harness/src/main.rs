//! Tests and measures a real `everfs` binary from outside. It shares no code with the filesystem.

mod bench;
mod pijul;
mod sandbox;
mod scenario;
mod tree;
mod vm;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Returns an error with this message unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+).into());
        }
    };
}

/// Runs scenarios, power cuts and benchmarks against a real everfs
#[derive(Parser)]
struct Cli {
    /// The binary under test [default: the everfs beside this program]
    #[arg(long, global = true, value_name = "PATH")]
    everfs: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(scenario::Args),
    Vm(vm::Args),
    PowerCut(vm::power_cut::Args),
    Bench(bench::Args),
    #[command(hide = true)]
    PowerCutGuest(vm::survivor::Args),
}

fn run(cli: Cli) -> Result<()> {
    let everfs = cli.everfs.unwrap_or(std::env::current_exe()?.with_file_name("everfs"));
    ensure!(everfs.is_file(), "there is no everfs at {}; run `make build` or pass --everfs", everfs.display());
    let everfs = &everfs.canonicalize()?;
    match cli.command {
        Command::Run(args) => scenario::run(everfs, args),
        Command::Vm(args) => vm::run(everfs, args),
        Command::PowerCut(args) => vm::power_cut::run(everfs, args),
        Command::Bench(args) => bench::run(everfs, args),
        Command::PowerCutGuest(args) => vm::survivor::run(everfs, args),
    }
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
