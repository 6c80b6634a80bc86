use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::flags::{LaunchFlags, size_limit};
use crate::operations::Invocation;
use crate::operations::mount::{self, RecordReply, RecordRequest};
use crate::{Result, text};

/// Start recording a directory
#[derive(clap::Args)]
pub(super) struct Args {
    /// The directory to record
    dir: PathBuf,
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
    /// Honour set-user-id and set-group-id bits (root only)
    #[arg(long)]
    suid: bool,
    /// Honour device files (root only)
    #[arg(long)]
    dev: bool,
    #[command(flatten)]
    flags: LaunchFlags,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = RecordRequest {
        dir: args.dir,
        mountpoint: args.mountpoint,
        store: args.store,
        channel: args.channel,
        max_size: args.max_size,
        suid: args.suid,
        dev: args.dev,
        launch: args.flags.launch(),
    };
    // Made at its first use, which is in the daemon: a copy in this process would draw too.
    let bar = std::cell::LazyCell::new(progress_bar);
    let progress = move |waiting: usize| {
        bar.inc(1);
        bar.set_length(bar.position() + waiting as u64);
    };
    match mount::record(invocation, request, progress)? {
        RecordReply::Started(mountpoint) => out!("recording {}", text::path(&mountpoint)),
        RecordReply::Ended => Ok(()),
    }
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
