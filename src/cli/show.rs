use std::path::PathBuf;

use everfs::beneath::PIECE;
use everfs::history::{History, Moments};
use everfs::opcode::{RelPath, Seq};
use everfs::shell::Kind;
use everfs::store::index::NodeVersion;
use everfs::{Error, Result};

use super::output;
use super::recorded::Recorded;
use super::target::Place;

/// Print a file as it was at some moment
#[derive(clap::Args)]
pub struct Args {
    /// The file, by its name then or its name now. For a symlink, its target is printed
    path: PathBuf,
    /// The moment
    #[arg(long, value_name = "REV", default_value = "now")]
    at: String,
}

fn find(history: &History, path: &RelPath, seq: Seq) -> Result<NodeVersion> {
    if let Some(entry) = history.index.entry_at(path, seq)? {
        return Ok(entry);
    }
    let mut nearest = None;
    history.log(path, Seq::ZERO, |save| {
        let later = save.seq > seq;
        nearest = Some(save);
        Ok(later)
    })?;
    let missing = Error::new(format!("{path} did not exist at {seq}"));
    match nearest {
        // It had another name then.
        Some(save)
            if save.seq <= seq
                && save.path != *path
                && !history.index.paths_of(save.node, seq)?.is_empty()
                && history.index.node_at(path, history.seq)?.is_some() =>
        {
            history.index.entry(save.node, seq)
        }
        Some(save) if save.seq <= seq => Err(missing.hint(format!(
            "it was deleted or renamed at {}; try --at {}",
            save.seq,
            Moments::of(history).kept_at(save.seq.previous())?
        ))),
        Some(save) => Err(missing.hint(format!("its first version is at {}", save.seq))),
        None => Err(missing.hint("it has no history; check the spelling and .everfsignore")),
    }
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let (recorded, path) = Recorded::with_path(place, Some(&args.path))?;
    let history = recorded.history()?;
    let entry = find(&history, &path, Moments::of(&history).moment(&args.at)?)?;
    match entry.state.kind {
        Kind::Dir => Err(Error::new(format!("{path} is a directory"))
            .hint("look in .everfs/at/REV/ of the mount, or use `everfs replay`")),
        Kind::File => {
            let version = history.version(&entry)?;
            (0..entry.state.size).step_by(PIECE).try_for_each(|offset| output::write(&version.read(offset, PIECE)?))
        }
        _ => output::write(&entry.state.target),
    }
}
