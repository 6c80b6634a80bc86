use super::flags::size_limit;
use crate::operations::Invocation;
use crate::operations::maintain::{self, PruneRequest};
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
}

pub(super) fn run(invocation: &Invocation, args: Args) -> Result<()> {
    let pruned = maintain::prune(invocation, &PruneRequest { before: args.before, max_size: args.max_size })?;
    if let Some(warning) = &pruned.warning {
        note!("warning: {warning}");
    }
    let size = text::size(pruned.bytes_after);
    let Some(seq) = pruned.before else { return out!("nothing to prune; the store takes {size}") };
    note!("{REWRITTEN}");
    out!("pruned history before {seq}; the store went from {} to {size}", text::size(pruned.bytes_before))
}
