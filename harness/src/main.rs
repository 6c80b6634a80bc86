//! Tests and measures a real `everfs` binary from outside. It shares no code with the filesystem.

mod bench;
mod differential;
mod disk;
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
    Differential(differential::DifferentialArgs),
    OnDisk(disk::OnDiskArgs),
    /// Fail unless REPLAY holds all that history keeps of the directory REAL
    CompareReplay {
        real: PathBuf,
        replay: PathBuf,
    },
    Vm(vm::VmArgs),
    PowerCut(vm::power_cut::PowerCutArgs),
    TornWrites(vm::torn::TornArgs),
    Bench(bench::BenchArgs),
    #[command(hide = true)]
    PowerCutGuest(vm::survivor::SurvivorArgs),
    #[command(hide = true)]
    TornWritesGuest(vm::torn::guest::GuestArgs),
    #[command(hide = true)]
    DifferentialWorker(differential::call::Repertoire),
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
        Task::Differential(args) => differential::run(everfs, args),
        Task::CompareReplay { real, replay } => Ok(everfs_testkit::tree::check_replay(&real, &[], &replay)?),
        Task::OnDisk(args) => disk::run(args),
        Task::Vm(args) => vm::run(everfs, args),
        Task::PowerCut(args) => vm::power_cut::run(everfs, args),
        Task::TornWrites(args) => vm::torn::run(everfs, args),
        Task::Bench(args) => bench::run(everfs, args),
        Task::PowerCutGuest(args) => vm::survivor::run(everfs, args),
        Task::TornWritesGuest(args) => vm::torn::guest::run(everfs, args),
        Task::DifferentialWorker(repertoire) => differential::worker::run(repertoire),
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
