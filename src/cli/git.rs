use std::path::PathBuf;
use std::time::Duration;

use super::flags::LaunchFlags;
use crate::operations::Invocation;
use crate::operations::mount::{self, GitRequest, GitSettings};
use crate::{Result, text};

/// Mount every commit of a Git repository, read-only
#[derive(clap::Args)]
pub(super) struct Args {
    /// The top of a working tree, or a bare repository
    #[arg(long, value_name = "R")]
    repo: PathBuf,
    /// An empty or new directory
    #[arg(long, value_name = "M")]
    mountpoint: PathBuf,
    /// Seconds for which the kernel keeps attributes inside a commit
    #[arg(long, value_name = "SECS", default_value = "300", value_parser = seconds)]
    attr_ttl: Duration,
    /// Seconds for which the kernel keeps names inside a commit
    #[arg(long, value_name = "SECS", default_value = "300", value_parser = seconds)]
    entry_ttl: Duration,
    /// Seconds after which a changed ref shows even if the watcher missed it
    #[arg(long, value_name = "SECS", default_value = "2", value_parser = seconds)]
    ref_ttl: Duration,
    /// How many parsed trees to keep
    #[arg(long, value_name = "N", default_value_t = GitSettings::TREE_CACHE)]
    tree_cache: usize,
    /// Memory for small blobs, in bytes or with K, M or G
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = text::parse_size)]
    blob_small_cache: u64,
    /// Pass upgrade state in this file instead of memory
    #[arg(long, value_name = "PATH")]
    state_file: Option<PathBuf>,
    /// Carry on with the mount on this inherited descriptor
    #[arg(long, value_name = "FD")]
    takeover_fuse_fd: Option<i32>,
    /// Show each commit's own time on its files, instead of sharing equal files between commits
    #[arg(long)]
    exact_times: bool,
    /// Offer `.upgrade`: a binary written to it replaces the daemon
    #[arg(long)]
    upgrade_file: bool,
    #[command(flatten)]
    flags: LaunchFlags,
}

fn seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let number = text.strip_suffix('s').unwrap_or(text).parse().ok();
    let fits = number.filter(|secs| *secs <= f64::from(u32::MAX));
    fits.and_then(|secs| Duration::try_from_secs_f64(secs).ok()).ok_or("expected seconds, such as 300 or 0.5")
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let settings = GitSettings {
        attr_ttl: args.attr_ttl,
        entry_ttl: args.entry_ttl,
        tree_cache: args.tree_cache,
        blob_cache: args.blob_small_cache,
        exact_times: args.exact_times,
    };
    let request = GitRequest {
        repo: args.repo,
        mountpoint: args.mountpoint,
        settings,
        ref_ttl: args.ref_ttl,
        upgrade_file: args.upgrade_file,
        state_file: args.state_file,
        takeover: args.takeover_fuse_fd,
        launch: args.flags.launch(),
    };
    mount::git(invocation, request)
}
