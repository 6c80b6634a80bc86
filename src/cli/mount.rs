use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Map, Value};

use super::flags::{LaunchFlags, size_limit};
use crate::operations::Invocation;
use crate::operations::login::{self, MountOutcome};
use crate::operations::mount::{self, Defaults, Elsewhere, MountChoices, OnClaims, RecordReply, RecordRequest};
use crate::{Error, Result, text};

/// The arguments that make no sense for several directories.
const ONE_DIRECTORY: [&str; 11] =
    ["dir", "force", "reset", "mountpoint", "store", "channel", "max_size", "suid", "dev", "foreground", "allow_other"];

/// Start recording a directory
#[derive(clap::Args)]
pub(super) struct Args {
    /// The directory to record [default: the recorded one that holds the current directory, or else that itself]
    dir: Option<PathBuf>,
    /// Mount every enabled directory
    #[arg(long, conflicts_with_all = ONE_DIRECTORY)]
    all: bool,
    /// Mount although a lock, an SQLite database, a socket or a named pipe in the directory is in use
    #[arg(long)]
    force: bool,
    /// Forget the --mountpoint, --allow-other, --suid and --dev of last time, which otherwise hold again
    #[arg(long)]
    reset: bool,
    /// Mount at M, and not over the directory itself
    #[arg(long, value_name = "M")]
    mountpoint: Option<PathBuf>,
    /// Keep the history in S [default: under $XDG_DATA_HOME/everfs, or where it was last time]
    #[arg(long, value_name = "S")]
    store: Option<PathBuf>,
    /// The Pijul channel [default: main, or what it was last time]
    #[arg(long, value_name = "C")]
    channel: Option<String>,
    /// The store's size limit, such as 500M or 20G [default: 10G, or what it was last time]
    #[arg(long, value_name = "N", value_parser = size_limit)]
    max_size: Option<u64>,
    /// From now on, let automatic pruning leave the Pijul repository alone, so that its clones stay valid
    #[arg(long)]
    keep_pijul: bool,
    /// Honour set-user-id and set-group-id bits (root only)
    #[arg(long)]
    suid: bool,
    /// Honour device files (root only)
    #[arg(long)]
    dev: bool,
    #[command(flatten)]
    flags: LaunchFlags,
    /// Print a JSON object for each directory
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let format = if args.json { ReportFormat::Json } else { ReportFormat::Text };
    if args.all {
        return mount_all(invocation, format);
    }
    let launch = args.flags.launch();
    let request = RecordRequest {
        dir: args.dir,
        store: args.store,
        channel: args.channel,
        max_size: args.max_size,
        keep_pijul: args.keep_pijul,
        choices: MountChoices {
            mountpoint: args.mountpoint.map(Elsewhere),
            allow_other: launch.allow_other,
            suid: args.suid,
            dev: args.dev,
        },
        defaults: if args.reset { Defaults::Reset } else { Defaults::Remembered },
        on_claims: if args.force { OnClaims::MountAnyway } else { OnClaims::Refuse },
        attachment: launch.attachment,
    };
    // Made at its first use, which is in the daemon: a copy in this process would draw too.
    let bar = std::cell::LazyCell::new(progress_bar);
    let progress = move |waiting: usize| {
        bar.inc(1);
        bar.set_length(bar.position() + waiting as u64);
    };
    match mount::record(invocation, request, progress)? {
        RecordReply::Started(mountpoint) => report(&mountpoint, &MountOutcome::Started, format),
        RecordReply::AlreadyRecording(mountpoint) => report(&mountpoint, &MountOutcome::AlreadyRecording, format),
        RecordReply::Ended => Ok(()),
    }
}

fn mount_all(invocation: &Invocation, format: ReportFormat) -> Result<()> {
    let mut enabled = 0;
    let mut failed = Vec::new();
    login::mount_all(invocation, |dir, outcome| {
        enabled += 1;
        if matches!(outcome, MountOutcome::Failed(_)) {
            failed.push(text::path(dir));
        }
        report(dir, &outcome, format)
    })?;
    if enabled == 0 {
        note!("no directory is enabled; `everfs enable DIR` adds one");
    }
    if failed.is_empty() {
        return Ok(());
    }
    Err(Error::new(format!("not being recorded: {}", failed.join(", ")))
        .hint("`everfs disable DIR` leaves a directory out from now on"))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReportFormat {
    Text,
    Json,
}

fn report(path: &Path, outcome: &MountOutcome, format: ReportFormat) -> Result<()> {
    if format == ReportFormat::Json {
        return out!("{}", to_json(path, outcome));
    }
    match outcome {
        MountOutcome::Started => out!("recording {}", text::path(path)),
        MountOutcome::AlreadyRecording => out!("already recording {}", text::path(path)),
        MountOutcome::Failed(error) => {
            note!("error: {error}");
            if let Some(hint) = &error.hint {
                note!("hint: {hint}");
            }
            Ok(())
        }
    }
}

fn to_json(path: &Path, outcome: &MountOutcome) -> Value {
    let mut object = Map::new();
    text::put_path(&mut object, "path", path);
    object.insert("mounted".into(), (!matches!(outcome, MountOutcome::Failed(_))).into());
    object.insert("already".into(), matches!(outcome, MountOutcome::AlreadyRecording).into());
    if let MountOutcome::Failed(error) = outcome {
        object.insert("error".into(), error.message.clone().into());
    }
    object.into()
}

fn progress_bar() -> ProgressBar {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden()
        && let Ok(style) = ProgressStyle::with_template("reading {wide_bar} {human_pos}/{human_len} paths")
    {
        bar.set_style(style);
    }
    bar
}
