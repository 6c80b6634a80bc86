use std::path::PathBuf;

use super::backup::ServerFlags;
use crate::operations::Invocation;
use crate::operations::recover::{self, DamagePolicy, RecoverRequest, Recovered};
use crate::{Error, ErrorKind, Result, text};

/// Bring a directory and its whole history back from a backup, on any machine
#[derive(clap::Args)]
pub(super) struct Args {
    /// The URL that `everfs backup` was given
    url: String,
    /// A new or empty directory
    dir: PathBuf,
    /// The backup's age identity
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    /// The moment of the files. History comes back whole all the same [default: the last]
    #[arg(long, value_name = "REV")]
    at: Option<String>,
    /// Leave the backup to the machine that writes it, as for a trial
    #[arg(long)]
    no_backup: bool,
    /// Take the backup as it was at this manifest, because a later one is damaged. Implies --no-backup
    #[arg(long, value_name = "N")]
    manifest: Option<u64>,
    /// If the backup has lost content, give the other files, list those left out, and exit 1
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    server: ServerFlags,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let request = RecoverRequest {
        url: args.url,
        dir: args.dir,
        key_file: args.key_file,
        options: args.server.options(),
        at: args.at,
        manifest: args.manifest,
        on_damage: if args.partial { DamagePolicy::LeaveOut } else { DamagePolicy::Fail },
        backs_up: !args.no_backup,
    };
    let recovered = recover::recover(invocation, &request)?;
    if args.json {
        out!("{}", serde_json::to_value(&recovered)?)?;
    } else {
        print(&recovered)?;
    }
    if recovered.is_whole() {
        return Ok(());
    }
    let objects = text::count(recovered.damaged.len(), "object");
    let files = text::count(recovered.lost.len(), "file");
    let message = format!("the recovery is partial, with {files} left out and {objects} of the backup unreadable");
    Err(Error::of(ErrorKind::Damaged, message)
        .hint("`everfs verify --repair` there lists the versions that are lost; earlier ones may be whole"))
}

fn print(recovered: &Recovered) -> Result<()> {
    for path in &recovered.lost {
        out!("lost      {path}")?;
    }
    let paths = text::count(recovered.paths, "path");
    out!("recovered {paths} into {}, as at seq {}", text::path(&recovered.dir), recovered.seq)?;
    out!("history reaches seq {}, and was last backed up at {}", recovered.backup_seq, recovered.backup_time)?;
    if recovered.backs_up {
        out!("`everfs mount` goes on recording, and takes the backup over with the first change")
    } else {
        out!("`everfs mount` goes on recording, without a backup until you run `everfs backup`")
    }
}
