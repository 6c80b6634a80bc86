//! Reading one file as it was.

use std::path::PathBuf;

use super::invocation::Invocation;
use super::recorded::Recorded;
use crate::beneath::PIECE;
use crate::history::{History, Moments};
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{NodeVersion, Save};
use crate::{Error, ErrorKind, Result};

pub(crate) struct ShowRequest {
    /// The file's name then, or its name now.
    pub path: PathBuf,
    /// A REV.
    pub at: String,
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

fn find(history: &History, path: &RelPath, seq: Seq) -> Result<NodeVersion> {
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
    let had_another_name = save.path != *path
        && !history.index.paths_of(save.node, seq)?.is_empty()
        && history.index.node_at(path, history.seq)?.is_some();
    if had_another_name {
        return history.index.entry(save.node, seq);
    }
    let last = Moments::of(history).kept_at(save.seq.previous())?;
    Err(missing.hint(format!("it was deleted or renamed at {}; try --at {last}", save.seq)))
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
