use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::processes;
use everfs::daemon::{Inherited, Mode};
use everfs::fuse::MountOptions;
use everfs::record::{Recording, RecordingOptions};
use everfs::{Error, Result, text};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::launch;
use super::target::{Mount, Place};

/// Start recording a directory
#[derive(clap::Args)]
pub struct Args {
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
    #[arg(long, value_name = "N", value_parser = super::prune::parse_limit)]
    max_size: Option<u64>,
    /// Honour set-user-id and set-group-id bits (root only)
    #[arg(long)]
    suid: bool,
    /// Honour device files (root only)
    #[arg(long)]
    dev: bool,
    #[command(flatten)]
    flags: launch::Flags,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    if let Some(inherited) = Inherited::find(None, None)? {
        return launch::resume(inherited, Mode::Record, |state| Ok(Arc::new(Recording::resume(state)?)));
    }
    let resolve = |path: &Option<PathBuf>| path.as_ref().map(|path| place.resolve(path)).transpose();
    let dir = place.resolve(&args.dir)?;
    let options = RecordingOptions {
        mountpoint: resolve(&args.mountpoint)?.filter(|mountpoint| *mountpoint != dir),
        store: resolve(&args.store)?,
        channel: args.channel,
        max_size: args.max_size,
        quiet_ms: std::env::var("EVERFS_QUIET_MS").ok().and_then(|ms| ms.parse().ok()),
        dir,
    };
    launch::clear(&options.dir)?;
    refuse_nesting(&options.dir)?;
    options.mountpoint.as_deref().map_or(Ok(()), launch::prepare_empty)?;
    let mountpoint = options.mountpoint.as_ref().unwrap_or(&options.dir);
    let inside = if options.mountpoint.is_none() { processes::inside(&options.dir) } else { Vec::new() };
    launch::launch(
        &args.flags,
        mountpoint,
        MountOptions { suid: args.suid, dev: args.dev, ..MountOptions::default() },
        || {
            let recording = begin(&options)?;
            // Each program's own mask comes with its request. The store is private by its top directory.
            rustix::process::umask(rustix::fs::Mode::empty());
            recording.warnings().iter().for_each(|warning| note!("warning: {warning}"));
            if !inside.is_empty() {
                note!("warning: already inside the directory, and so beneath the mount: {}", inside.join(", "));
                note!(
                    "hint: what they change is recorded only at the next sync; in a shell, enter it again with: cd \"$PWD\""
                );
            }
            Ok(Arc::new(recording))
        },
    )?;
    if args.flags.foreground { Ok(()) } else { out!("recording {}", text::path(mountpoint)) }
}

fn begin(options: &RecordingOptions) -> Result<Recording> {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.set_style(
            ProgressStyle::with_template("reading {wide_bar} {human_pos}/{human_len} paths")
                .unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
    }
    Recording::begin(options, &|waiting| {
        bar.inc(1);
        bar.set_length(bar.position() + waiting as u64);
    })
}

fn refuse_nesting(dir: &Path) -> Result<()> {
    if let Some(outer) = Mount::holding(dir)? {
        return Err(Error::new(format!(
            "{} is inside the everfs mount at {}",
            text::path(dir),
            text::path(&outer.mountpoint)
        ))
        .hint("mounts do not nest: use that one, or unmount it first"));
    }
    launch::refuse_inner_mounts(dir)
}
