use everfs::history::Moments;
use everfs::maintain::Pruned;
use everfs::record::Request;
use everfs::{Result, text};

use super::recorded::Recorded;
use super::target::Place;

pub const REWRITTEN: &str = "warning: the Pijul repository was rewritten; clones of it must be made again";

/// Drop old history, keep the marks, and return the space
#[derive(clap::Args)]
pub struct Args {
    /// Drop the moments before REV
    #[arg(long, value_name = "REV")]
    before: Option<String>,
    /// Set the store's size limit, such as 500M or 20G. A limit never takes the last seven days
    #[arg(long, value_name = "N", value_parser = parse_limit)]
    max_size: Option<u64>,
}

pub fn parse_limit(size: &str) -> std::result::Result<u64, &'static str> {
    text::parse_size(size).and_then(|bytes| if bytes > 0 { Ok(bytes) } else { Err("give a size above zero") })
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let recorded = Recorded::find(&place.or(None)?)?;
    let before = args.before.map(|rev| Moments::of(&recorded.history()?).bound(&rev)).transpose()?;
    let pruned: Pruned = recorded.request(Request::Prune { before, max_size: args.max_size })?;
    pruned.warning.iter().for_each(|warning| note!("warning: {warning}"));
    let Some(seq) = pruned.before else {
        return out!("nothing to prune; the store takes {}", text::size(pruned.bytes_after));
    };
    note!("{REWRITTEN}");
    out!(
        "pruned history before {seq}; the store went from {} to {}",
        text::size(pruned.bytes_before),
        text::size(pruned.bytes_after)
    )
}
