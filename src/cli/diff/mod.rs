mod workspace;

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use everfs::daemon::Mode;
use everfs::history::{History, Moments};
use everfs::opcode::Seq;
use everfs::os::paths;
use everfs::store::index::NodeVersion;
use everfs::{Error, Result, text};

use super::patch::{MAX_DIFFED, Printer, Side, git_mode};
use super::recorded::Recorded;
use super::target::{Mount, Place};

/// Show what changed between two moments, or in a workspace since its base
#[derive(clap::Args)]
pub struct Args {
    /// A file or directory [default: everything]
    path: Option<PathBuf>,
    /// The earlier moment [default: just before the last save]
    #[arg(long, value_name = "REV")]
    from: Option<String>,
    /// The later moment [default: now]
    #[arg(long, value_name = "REV")]
    to: Option<String>,
    /// Print only how much each file changed
    #[arg(long)]
    stat: bool,
}

/// `None` for a directory, which a patch cannot express.
pub fn side(history: &History, entry: Option<&NodeVersion>) -> Result<Option<Side>> {
    let Some(entry) = entry.filter(|entry| !entry.is_dir()) else { return Ok(None) };
    let mode = git_mode(entry.state.kind, entry.state.mode);
    Ok(Some(Side { mode, size: entry.state.size, content: history.content(entry, MAX_DIFFED)? }))
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let named = paths::resolve_parent(&place.or(None)?.join(args.path.clone().unwrap_or_default()))?;
    if let Some(mount) = Mount::holding(&named)?.filter(|mount| mount.mode().is_ok_and(|mode| mode == Mode::Workspace))
    {
        if args.from.is_some() || args.to.is_some() {
            return Err(Error::new("a workspace has no moments to compare")
                .hint("leave out --from and --to, to compare it with its base"));
        }
        let inside = named.strip_prefix(&mount.mountpoint).ok().filter(|inside| args.path.is_some() && *inside != "");
        return workspace::diff(&mount, inside.map(|inside| inside.as_os_str().as_bytes()), args.stat);
    }
    let (recorded, top) = Recorded::with_path(place, args.path.as_deref())?;
    let history = recorded.history()?;
    let to = Moments::of(&history).moment(args.to.as_deref().unwrap_or("now"))?;
    let mut saves = Vec::new();
    let existed = history.log(&top, Seq::ZERO, |save| {
        saves
            .extend((save.seq <= to && (save.path.git_dir().is_none() || top.git_dir().is_some())).then_some(save.seq));
        Ok(saves.len() < 2)
    })?;
    if !existed {
        return Err(super::log::no_history(&top));
    }
    let from =
        args.from.map_or(Ok(saves.get(1).copied().unwrap_or(Seq::ZERO)), |rev| Moments::of(&history).moment(&rev))?;
    let (before, after) = (history.tree(&top, from)?, history.tree(&top, to)?);
    let (mut printer, mut in_git) = (Printer::new(args.stat), 0);
    for path in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        let [old, new] = [&before, &after].map(|tree| tree.get(path).filter(|entry| !entry.is_dir()));
        if history.alike(old, new)? {
            continue;
        }
        match path.git_dir() {
            Some(_) if top.git_dir().is_none() => in_git += 1,
            _ => printer.file(path.as_bytes(), side(&history, old)?, side(&history, new)?)?,
        }
    }
    if in_git > 0 {
        note!("note: {} inside .git not shown", text::count(in_git, "change"));
    }
    printer.finish()
}
