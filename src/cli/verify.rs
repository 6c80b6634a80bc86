use std::sync::Arc;

use everfs::maintain::{Verdict, salvage_raw};
use everfs::record::Request;
use everfs::store::raw::Raw;
use everfs::{Error, Result, text};

use super::recorded::{Keeper, Recorded};
use super::target::Place;

/// Check the journal, content, index and Pijul against each other
#[derive(clap::Args)]
pub struct Args {
    /// A path in the directory [default: the current directory]
    path: Option<std::path::PathBuf>,
    /// Rebuild what is derived and wrong, and record damaged files anew
    #[arg(long)]
    repair: bool,
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let recorded = Recorded::find(&place.or(args.path.as_deref())?)?;
    if args.repair
        && let Keeper::Command(store) = recorded.keeper()?
    {
        let store = Arc::new(store);
        if let Some(damage) = Raw::recover(&store).err().filter(|error| error.errno.is_none()) {
            let copy = salvage_raw(&store)?;
            out!(
                "{damage}\nrepaired: gave up the versions recorded from there on, and kept a copy in {}",
                text::path(&copy)
            )?;
        }
    }
    let verdict: Verdict = recorded.request(Request::Verify { repair: args.repair })?;
    verdict.repairs.iter().try_for_each(|repair| out!("repaired: {repair}"))?;
    if verdict.problems.is_empty() {
        let counts = [(verdict.opcodes, "opcode"), (verdict.chunks, "chunk"), (verdict.changes, "Pijul change")];
        return out!("ok: {}", counts.map(|(count, noun)| text::count(count, noun)).join(", "));
    }
    let problems: String = verdict.problems.iter().map(|problem| format!("\n  {problem}")).collect();
    let error = Error::damaged(problems);
    Err(if args.repair {
        error.hint("those versions cannot be brought back; `everfs prune --before REV` drops them")
    } else {
        error
    })
}
