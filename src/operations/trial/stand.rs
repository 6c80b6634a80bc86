//! A recorded directory on whose moments commands are tried.

use std::cell::OnceCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::command::{self, CopyCommand, Ended, Streams};
use super::throwaway::{self, Throwaway};
use crate::opcode::Seq;
use crate::operations::invocation::{Invocation, Notice};
use crate::operations::recorded::Recorded;
use crate::operations::workspace::refuse_inside;
use crate::os::confine;
use crate::os::cover::cover;
use crate::os::{paths, probe};
use crate::store::Config;
use crate::{Error, ErrorKind, Result, text};

/// How long the trial of a namespace may take.
const PROBE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(20);

pub(super) struct Stand<'a> {
    invocation: &'a Invocation,
    pub recorded: Recorded,
    /// Where the invocation stands, within the directory.
    inside: PathBuf,
    /// The directory's own paths, or none if a copy cannot appear there. It is known from the first copy on.
    places: OnceCell<Vec<PathBuf>>,
}

impl<'a> Stand<'a> {
    pub(super) fn here(invocation: &'a Invocation) -> Result<Self> {
        confine::require_unconfined()?;
        let here = invocation.here()?;
        let recorded = Recorded::find(invocation, &here)?;
        refuse_inside(&recorded, &paths::resolve(&std::env::temp_dir())?)
            .map_err(|error| error.hint("set TMPDIR to a directory outside it"))?;
        let inside = here.strip_prefix(&recorded.top).unwrap_or(Path::new("")).into();
        throwaway::remove_abandoned();
        Ok(Self { invocation, recorded, inside, places: OnceCell::new() })
    }

    /// Whether the copies have appeared at the directory's own path.
    pub(super) fn is_in_place(&self) -> bool {
        self.places.get().is_some_and(|places| !places.is_empty())
    }

    /// Runs a command in a copy of the moment `seq`. If that lacks the directory that the invocation
    /// stands in, the error is of the kind `NotFound`.
    pub(super) fn try_at(&self, seq: Seq, words: &[OsString], streams: Streams) -> Result<Ended> {
        command::hold_signals()?;
        let name = self.recorded.top.file_name().map_or(Path::new("copy"), Path::new);
        let copy = Throwaway::mount(self.invocation, &self.recorded.store, seq, name)?;
        if !copy.mountpoint.join(&self.inside).is_dir() {
            let message = format!("{} did not exist at {seq}", text::path(&self.inside));
            return Err(Error::of(ErrorKind::NotFound, message).hint("run the command in a directory above it"));
        }
        let places = self.places.get_or_init(|| self.places_for(&copy.mountpoint));
        let top = places.first().unwrap_or(&copy.mountpoint);
        let workdir: PathBuf = top.join(&self.inside).components().collect();
        CopyCommand { words, streams, copy: &copy.mountpoint, places, workdir: &workdir }.run(self.invocation)
    }

    /// A directory that is mounted elsewhere has two paths, and a program may know it by either.
    fn places_for(&self, copy: &Path) -> Vec<PathBuf> {
        let mut places = vec![self.recorded.top.clone()];
        let dir = Config::load(&self.recorded.store).map(|config| config.dir).ok();
        for other in dir.into_iter().chain(self.recorded.mount().map(|mount| mount.mountpoint.clone())) {
            if !places.contains(&other) && other.is_dir() {
                places.push(other);
            }
        }
        let tried = probe::within(PROBE_PATIENCE, || cover(&places, copy).map_err(Error::from));
        match tried.unwrap_or_else(|| Err(Error::new("making one took too long"))) {
            Ok(()) => places,
            Err(cause) => {
                self.invocation.notify(Notice::CopyElsewhere { dir: self.recorded.top.clone(), cause });
                Vec::new()
            }
        }
    }
}
