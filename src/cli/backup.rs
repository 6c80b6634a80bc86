use std::path::PathBuf;

use serde_json::json;

use crate::operations::Invocation;
use crate::operations::backup::{self, BackupGoal, BackupRequest, PlaceOptions};
use crate::{Error, ErrorKind, Result, text};

const MOST_LISTED: usize = 20;

/// Keep history copied, encrypted, to an S3 bucket or a directory
#[derive(clap::Args)]
pub(super) struct Args {
    /// s3://BUCKET/PREFIX or file:///PATH [default: the one set before]
    url: Option<String>,
    /// The age identity that encrypts it, made if missing. Keep a copy elsewhere
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    server: ServerFlags,
    /// Return only when the backup has everything so far
    #[arg(long)]
    wait: bool,
    /// Read all of the backup back, and report what is damaged. Alone, it changes nothing there
    #[arg(long)]
    check: bool,
    /// As --wait and --check, and send again what is damaged
    #[arg(long)]
    repair: bool,
    /// Stop copying. What has been copied stays
    #[arg(long, conflicts_with_all = ["url", "key_file", "endpoint", "instance_role", "wait", "check", "repair"])]
    off: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct ServerFlags {
    /// The S3 server [default: from AWS_ENDPOINT_URL or the AWS profile, or else Amazon's]
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// Take credentials from this cloud machine's metadata service, which is otherwise never asked
    #[arg(long)]
    instance_role: bool,
}

impl ServerFlags {
    pub(super) fn options(self) -> PlaceOptions {
        PlaceOptions { endpoint: self.endpoint, instance_role: self.instance_role }
    }
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    if args.off {
        let url = backup::turn_off(invocation)?;
        if args.json {
            return out!("{}", json!({ "backup": url, "on": false }));
        }
        return out!("stopped backing up to {url}; what it holds stays there");
    }
    let request = BackupRequest { url: args.url, key_file: args.key_file, options: args.server.options() };
    let goal = match (args.wait, args.repair) {
        (_, true) => BackupGoal::Repaired,
        (true, false) => BackupGoal::Complete,
        (false, false) => BackupGoal::Begun,
    };
    if !args.check || goal != BackupGoal::Begun {
        let reply = backup::backup(invocation, &request, goal)?;
        if !args.json {
            if reply.repaired > 0 {
                out!("repaired: replaced {}", text::count(reply.repaired, "damaged object"))?;
            }
            match reply.seq {
                Some(seq) => out!("backed up to {}, up to seq {seq}", reply.url)?,
                None => out!("backing up to {}; `everfs status` shows how far it is", reply.url)?,
            }
        } else if !args.check {
            out!(
                "{}",
                json!({ "backup": reply.url, "on": true, "backup_seq": reply.seq, "repaired": reply.repaired })
            )?;
        }
    }
    if args.check { check(invocation, &request, args.json) } else { Ok(()) }
}

fn check(invocation: &Invocation, request: &BackupRequest, as_json: bool) -> Result<()> {
    let (url, checked) = backup::check(invocation, request)?;
    if as_json {
        let damaged = &checked.damaged;
        let object = json!({
            "backup": url, "backup_seq": checked.seq, "objects": checked.objects, "bytes": checked.bytes, "damaged": damaged,
        });
        out!("{object}")?;
    }
    let Some(first) = checked.problems.first() else {
        if as_json {
            return Ok(());
        }
        let objects = text::count(checked.objects, "object");
        return out!("ok: {url} has {} of history up to seq {}, in {objects}", text::size(checked.bytes), checked.seq);
    };
    let mut lines: Vec<String> = checked.problems.iter().take(MOST_LISTED).map(Error::to_string).collect();
    if checked.problems.len() > MOST_LISTED {
        lines.push(format!("and {} more", checked.problems.len() - MOST_LISTED));
    }
    Err(Error { hint: first.hint.clone(), ..Error::of(ErrorKind::Damaged, lines.join("\n  ")) })
}
