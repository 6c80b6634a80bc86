//! Making the workspace durable, and deleting unused content once that is safe.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::io::Errno;

use super::content;
use super::layout::settings_in;
use super::overlay::{JournalName, Overlay};
use super::tree::DataId;
use crate::disk::Disk;
use crate::shell::{FsError, FsResult};

/// For more files than this, one sync of the whole disk is quicker than one for each.
const MANY_FILES: usize = 64;
/// The workspace's directory, and those above it that making it may have created.
const DIRS_ABOVE_JOURNAL: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FlushScope {
    /// The journal, and the content that is urgent.
    Needed,
    Everything,
}

impl Overlay {
    /// Tries once more if the disk is full, after deleting the content that is no longer used.
    pub(super) fn with_room<T>(&self, operation: impl Fn() -> FsResult<T>) -> FsResult<T> {
        let outcome = match operation() {
            Err(FsError::NoSpace) => self.flush_to_disk(FlushScope::Needed).and_then(|()| operation()),
            outcome => outcome,
        };
        self.changed.ring();
        outcome
    }

    /// Fails with the error of an earlier sync, if the disk has failed one.
    pub(super) fn check_no_sync_lost(&self) -> io::Result<()> {
        match self.lost_sync.get() {
            Some(&errno) => Err(errno.into()),
            None => Ok(()),
        }
    }

    /// A sync that the disk fails is final: the kernel may have dropped the pages, and a second one
    /// would then succeed without having written them.
    pub(super) fn durably(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.check_no_sync_lost()?;
        let synced = sync();
        if let Err(error) = &synced
            && let Some(errno @ (Errno::IO | Errno::NOSPC | Errno::DQUOT)) = Errno::from_io_error(error)
        {
            let _ = self.lost_sync.set(errno);
        }
        synced
    }

    /// Content goes first, then the journal that names it, and only then is garbage deleted.
    pub(super) fn flush_to_disk(&self, scope: FlushScope) -> FsResult<()> {
        let mut journal_name = self.flushing.lock();

        let mut view = self.view.lock();
        let garbage = view.content.take_garbage();
        let owed = &mut view.content.owed;
        let mut files = std::mem::take(&mut owed.urgent);
        if scope == FlushScope::Everything {
            files.extend(&owed.unsynced);
        }
        for data in &files {
            owed.unsynced.remove(data);
        }
        let dir = view.content.dir.clone();
        let sync_journal = view.journal.syncer();
        drop(view);

        let synced = self.durably(|| {
            sync_content(&self.disk, &dir, &files)?;
            sync_journal()?;
            if *journal_name == JournalName::Unsynced {
                if let Ok(settings) = File::open(settings_in(&self.home)) {
                    self.disk.sync_all(&settings)?;
                }
                sync_names(&self.disk, &dir)?;
            }
            Ok(())
        });
        if let Err(error) = synced {
            let mut view = self.view.lock();
            view.content.owed.urgent.extend(files);
            view.content.owed.garbage.extend(garbage);
            return Err(error.into());
        }
        *journal_name = JournalName::Durable;

        for data in garbage {
            // What stays behind is found again at the next mount.
            let _ = std::fs::remove_file(content::path(&dir, data));
        }
        Ok(())
    }
}

/// Makes these content files durable, with their names.
pub(crate) fn sync_content(disk: &Disk, dir: &Path, files: &HashSet<DataId>) -> io::Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    if files.len() > MANY_FILES {
        disk.before_change()?;
        return Ok(rustix::fs::syncfs(File::open(dir)?)?);
    }
    for data in files {
        match File::open(content::path(dir, *data)) {
            Ok(file) => disk.sync_all(&file)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    disk.sync_all(&File::open(dir)?)
}

/// Syncs the name of the journal, and of the directories that were made to hold it.
fn sync_names(disk: &Disk, content_dir: &Path) -> io::Result<()> {
    for path in content_dir.ancestors().skip(1).take(DIRS_ABOVE_JOURNAL) {
        if let Ok(dir) = File::open(path) {
            disk.sync_all(&dir)?;
        }
    }
    Ok(())
}
