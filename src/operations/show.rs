//! Reading one file as it was.

use std::path::PathBuf;

use super::arguments::{Arguments, Meaning};
use super::invocation::Invocation;
use super::recorded::Recorded;
use crate::beneath::PIECE;
use crate::history::{History, Moments};
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{NodeVersion, Save};
use crate::{Error, ErrorKind, Result, text};

pub(crate) struct ShowRequest {
    /// The file's name then, or its name now.
    pub path: PathBuf,
    /// A REV.
    pub at: String,
}

impl ShowRequest {
    /// From what people type: `PATH`, `PATH REV` in either order, `REV:PATH`, or the seq of a save for its file.
    pub(crate) fn of_words(invocation: &Invocation, words: &[PathBuf], at: Option<String>) -> Result<Self> {
        let at_or_now = || at.clone().unwrap_or("now".into());
        if let [path] = words
            && (at.is_some() || invocation.as_written(Some(path)).symlink_metadata().is_ok())
        {
            return Ok(Self { path: path.clone(), at: at_or_now() });
        }
        let recorded = Arguments::directory_of(invocation, words)?;
        recorded.waive_warning();
        let arguments = Arguments::read_in(invocation, recorded, words)?;
        let moments = Moments::of(&arguments.history);
        match (words, &arguments.meanings[..]) {
            ([word], [Meaning::Revs(_)]) => of_save(&arguments, &word.to_string_lossy()),
            ([word], [Meaning::Unknown(_)]) => match word.to_str().and_then(|word| word.rsplit_once(':')) {
                Some((rev, path)) if moments.is_rev(rev)? => Ok(Self { path: path.into(), at: rev.into() }),
                _ => Ok(Self { path: word.clone(), at: at_or_now() }),
            },
            ([path], _) => Ok(Self { path: path.clone(), at: at_or_now() }),
            ([path, rev], [_, Meaning::Revs(_) | Meaning::Unknown(_)]) | ([rev, path], [Meaning::Revs(_), _])
                if at.is_none() =>
            {
                Ok(Self { path: path.clone(), at: rev.to_string_lossy().into() })
            }
            _ => Err(Error::of(ErrorKind::Invalid, "this takes one file and one moment")
                .hint("run it for each file; .everfs/at/REV/ in the mount has them all")),
        }
    }
}

/// The file that was saved at `N`, as it was then or at `N^`.
fn of_save(arguments: &Arguments, rev: &str) -> Result<ShowRequest> {
    let seq = rev.trim_end_matches('^').parse().map(Seq).unwrap_or_default();
    let Some(save) = arguments.history.index.saves_between(seq.previous(), seq)?.pop() else {
        let shown = text::shell_word(rev.as_bytes());
        return Err(Error::of(ErrorKind::Invalid, format!("{shown} is a moment, and names no file"))
            .hint(format!("add the file's path; .everfs/at/{shown}/ in the mount has the whole tree")));
    };
    Ok(ShowRequest { path: arguments.recorded.top.join(save.path.as_path()), at: rev.into() })
}

/// Gives `write` the file's content, piece by piece, or a symlink's target.
pub(crate) fn show(
    invocation: &Invocation,
    request: &ShowRequest,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (recorded, path) = Recorded::with_path(invocation, Some(&request.path))?;
    let history = recorded.history()?;
    let node = find(&history, &path, Moments::of(&history).moment(&request.at)?)?;
    match node.state.kind {
        Kind::Dir => Err(Error::of(ErrorKind::Invalid, format!("{path} is a directory"))
            .hint("look in .everfs/at/REV/ of the mount, or use `everfs replay`")),
        Kind::File => {
            let version = history.version(&node)?;
            for offset in (0..node.state.size).step_by(PIECE) {
                write(&version.read(offset, PIECE)?)?;
            }
            Ok(())
        }
        _ => write(&node.state.target),
    }
}

pub(super) fn find(history: &History, path: &RelPath, seq: Seq) -> Result<NodeVersion> {
    if let Some(node) = history.index.entry_at(path, seq)? {
        return Ok(node);
    }
    let missing = Error::of(ErrorKind::NotFound, format!("{path} did not exist at {seq}"));
    let Some(save) = nearest_save(history, path, seq)? else {
        return Err(missing.hint("it has no history; check the spelling and .everfsignore"));
    };
    if save.seq > seq {
        return Err(missing.hint(format!("its first version is at {}", save.seq)));
    }
    if name_at(history, path, &save, seq)?.is_some() {
        return history.index.entry(save.node, seq);
    }
    let stays = history.stays_of(path)?;
    let hint = match (stays.iter().rfind(|stay| stay.start <= seq), stays.first()) {
        (Some(stay), _) => {
            let last = Moments::of(history).kept_at(stay.end.previous())?;
            format!("it was deleted or renamed at {}; try --at {last}", stay.end)
        }
        (None, Some(first)) => format!("it got that name at {}", first.start),
        (None, None) => "`everfs log` with its path shows what there was".into(),
    };
    Err(missing.hint(hint))
}

/// If nothing was at `path` at `seq`, the name then of what is there now.
pub(super) fn former_name(history: &History, path: &RelPath, seq: Seq) -> Result<Option<RelPath>> {
    if history.index.node_at(path, seq)?.is_some() {
        return Ok(None);
    }
    let Some(now) = history.index.entry_at(path, history.seq)? else { return Ok(None) };
    if now.is_dir() {
        return Ok(history.index.paths_of(now.node, seq)?.pop());
    }
    match nearest_save(history, path, seq)? {
        Some(save) if save.seq <= seq => name_at(history, path, &save, seq),
        _ => Ok(None),
    }
}

/// The other name at `seq` of the file that is at `path` now. `save` is its last up to then.
fn name_at(history: &History, path: &RelPath, save: &Save, seq: Seq) -> Result<Option<RelPath>> {
    if save.path == *path || history.index.node_at(path, history.seq)?.is_none() {
        return Ok(None);
    }
    Ok(history.index.paths_of(save.node, seq)?.pop())
}

/// The last save of `path` up to `seq`, or else its first.
fn nearest_save(history: &History, path: &RelPath, seq: Seq) -> Result<Option<Save>> {
    let mut nearest = None;
    history.log(path, Seq::ZERO, |save| {
        let is_later = save.seq > seq;
        nearest = Some(save);
        Ok(is_later)
    })?;
    Ok(nearest)
}
