use super::flags::size_limit;
use super::question::{ask, can_ask};
use crate::operations::Invocation;
use crate::operations::maintain::{self, PrunePreview, PruneRequest, ThinnedPath};
use crate::{Result, text};

pub(super) const REWRITTEN: &str = "warning: the Pijul repository was rewritten; clones of it must be made again";

/// Drop old history, keep the marks, and return the space
#[derive(clap::Args)]
pub(super) struct Args {
    /// Drop the moments before REV
    #[arg(long, value_name = "REV")]
    before: Option<String>,
    /// Set the store's size limit, such as 500M or 20G. A limit never takes the last seven days
    #[arg(long, value_name = "N", value_parser = size_limit)]
    max_size: Option<u64>,
    /// Only list what would go
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first, on a terminal
    #[arg(long)]
    yes: bool,
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let mut request = PruneRequest { before: args.before, max_size: args.max_size };
    if args.dry_run {
        return print_preview(&maintain::preview_prune(invocation, &request)?);
    }
    if !args.yes && can_ask() {
        let preview = maintain::preview_prune(invocation, &request)?;
        if !preview.is_empty() {
            print_preview(&preview)?;
            ask("Prune all this for good?")?;
        }
        // An age would have moved on while the question stood.
        if request.before.is_some() {
            request.before = preview.before.map(|seq| seq.to_string());
        }
    }
    let pruned = maintain::prune(invocation, &request)?;
    if let Some(warning) = &pruned.warning {
        note!("warning: {warning}");
    }
    let size = text::size(pruned.bytes_after);
    if !pruned.is_rewritten() {
        return out!("nothing to prune; the store takes {size}");
    }
    note!("{REWRITTEN}");
    for thinned in &pruned.thinned {
        out!("thinned out {}", describe(thinned))?;
    }
    let what = match pruned.before {
        None => "the Pijul repository".into(),
        Some(seq) if request.before.is_none() && !pruned.thinned.is_empty() => format!("some versions before {seq}"),
        Some(seq) => format!("history before {seq}"),
    };
    out!("pruned {what}; the store went from {} to {size}", text::size(pruned.bytes_before))
}

fn print_preview(preview: &PrunePreview) -> Result<()> {
    if preview.is_empty() {
        return out!("no history would be pruned");
    }
    if let Some(seq) = preview.before {
        let saves = text::count(preview.saves, "save");
        out!("would drop the moments before {seq} ({saves}), but for marks and the bases of workspaces")?;
    }
    for path in &preview.deleted_files {
        out!("would drop the last version of the deleted file {path}")?;
    }
    for run in &preview.runs {
        out!("run {run} could no longer be undone")?;
    }
    for thinned in &preview.thinned {
        out!("would thin out {}", describe(thinned))?;
    }
    if !preview.thinned.is_empty() {
        out!("would take more old history, in the same way, if the store were then still over its limit")?;
    }
    out!("would rewrite the Pijul repository; clones of it would have to be made again")
}

fn describe(thinned: &ThinnedPath) -> String {
    let versions = text::count(thinned.versions, "version");
    let last = if thinned.loses_last { ", among them the last of a deleted file" } else { "" };
    format!("{versions} of {} (about {}){last}", thinned.path, text::size(thinned.bytes))
}
