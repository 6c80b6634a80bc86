use std::path::PathBuf;

use everfs::beneath::Root;
use everfs::history::Moments;
use everfs::revert::{Destination, Planner};
use everfs::{Context, Error, Result, text};

use super::recorded::Recorded;
use super::target::Place;

/// Write the tree of some moment into a new directory, with its recorded metadata
#[derive(clap::Args)]
pub struct Args {
    /// A new or empty directory
    dest: PathBuf,
    /// The moment
    #[arg(long, value_name = "REV", default_value = "now")]
    at: String,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let history = Recorded::find(&place.or(None)?)?.history()?;
    let plan = Planner::new(&history).replay(Moments::of(&history).moment(&args.at)?)?;
    let dest = place.resolve(&args.dest)?;
    std::fs::create_dir_all(&dest).cannot("create", &dest)?;
    if dest.read_dir().cannot("read", &dest)?.next().is_some() {
        return Err(Error::new(format!("{} is not empty", text::path(&dest)))
            .hint("give a new directory; `everfs restore` changes the recorded one"));
    }
    plan.apply(&history, &Root::open(&dest).cannot("open", &dest)?, Destination::Empty)
}
