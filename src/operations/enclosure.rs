//! Keeping a front end whose caller is a model inside one recorded directory.

use std::path::{Path, PathBuf};

use super::invocation::Invocation;
use super::mounts::Mount;
use super::recorded::Recorded;
use crate::os::paths;
use crate::{Error, ErrorKind, Result, text};

/// Returns where the invocation stands, and takes this process out of there: one that stays for long would keep the
/// mount from ending, or be beneath the next.
pub(crate) fn step_outside(invocation: &Invocation) -> Result<PathBuf> {
    let here = invocation.here()?;
    std::env::set_current_dir("/")?;
    Ok(here)
}

pub(crate) struct Enclosure {
    /// It stands in the top directory.
    pub invocation: Invocation,
    top: PathBuf,
}

impl Enclosure {
    /// The recorded directory that `invocation` stands in.
    pub(crate) fn around(invocation: &Invocation) -> Result<Self> {
        let top = Recorded::here(invocation)?.top;
        Ok(Self { invocation: invocation.standing_in(&top), top })
    }

    /// `path` made absolute, from the top directory. It is refused if it leads outside, by `..` or through a symlink, or
    /// into a directory with a history of its own.
    pub(crate) fn admit(&self, path: &Path) -> Result<PathBuf> {
        let resolved = paths::resolve_parent(&self.top.join(path))?;
        // In this order, so that no other daemon is asked and no other store opened.
        let is_inside = resolved.starts_with(&self.top)
            && Mount::holding(&resolved)?.is_none_or(|mount| mount.mountpoint == self.top)
            && Recorded::find(&self.invocation, &resolved)?.top == self.top;
        if !is_inside {
            let message = format!("{} is outside the recorded directory {}", text::path(path), text::path(&self.top));
            return Err(Error::of(ErrorKind::Invalid, message).hint("give a path from the top of that directory"));
        }
        Ok(resolved)
    }

    pub(crate) fn admit_all(&self, paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
        paths.iter().map(|path| self.admit(path)).collect()
    }
}
