//! Tests and measures a real `everfs` binary from outside. It shares no code with the filesystem.

mod bench;
mod pijul;
mod recorded_dir;
mod scenario;
mod vm;
mod xml;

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
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    Run(scenario::RunArgs),
    Vm(vm::VmArgs),
    PowerCut(vm::power_cut::PowerCutArgs),
    Bench(bench::BenchArgs),
    #[command(hide = true)]
    PowerCutGuest(vm::survivor::SurvivorArgs),
}

fn run(cli: Cli) -> Result<()> {
    let everfs = match cli.everfs {
        Some(path) => path,
        None => std::env::current_exe()?.with_file_name("everfs"),
    };
    ensure!(everfs.is_file(), "there is no everfs at {}; run `make build` or pass --everfs", everfs.display());
    let everfs = &everfs.canonicalize()?;
    match cli.task {
        Task::Run(args) => scenario::run(everfs, args),
        Task::Vm(args) => vm::run(everfs, args),
        Task::PowerCut(args) => vm::power_cut::run(everfs, args),
        Task::Bench(args) => bench::run(everfs, args),
        Task::PowerCutGuest(args) => vm::survivor::run(everfs, args),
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
