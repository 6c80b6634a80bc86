//! The calls through which stores and workspaces change the disk, so that a test can make each one fail.

mod mappable;
mod reserve;

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use mappable::prepare_for_mapping;
pub(crate) use reserve::Reserve;

use crate::os::filesystem::Filesystem;
use crate::{Context, Error, Result, text};

const SECTOR: usize = 512;

/// Decides which changes to a [`Disk`] fail. Tests implement it.
pub trait Faults: Send + Sync {
    /// Is asked once before each change. After an error the change is not made, and fails with that error.
    fn before_change(&self) -> io::Result<()>;
}

/// The disk as a store or a workspace is handed it. Clones share their faults.
#[derive(Clone)]
pub struct Disk {
    faults: Option<Arc<dyn Faults>>,
}

impl Disk {
    /// One that fails only when the hardware does.
    pub fn real() -> Self {
        Self { faults: None }
    }

    pub fn with_faults(faults: Arc<dyn Faults>) -> Self {
        Self { faults: Some(faults) }
    }

    /// Announces one change. Code that changes the disk through a library calls this itself.
    pub fn before_change(&self) -> io::Result<()> {
        match &self.faults {
            Some(faults) => faults.before_change(),
            None => Ok(()),
        }
    }

    pub fn open_or_create(&self, path: &Path) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        self.before_change().cannot("open", path)?;
        options.open(path).cannot("open", path)
    }

    pub fn write_at(&self, file: &File, mut parts: &mut [IoSlice<'_>], mut offset: u64) -> io::Result<()> {
        self.before_change()?;
        while !parts.is_empty() {
            let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, parts, offset))?;
            offset += written as u64;
            IoSlice::advance_slices(&mut parts, written);
        }
        Ok(())
    }

    /// Claims disk space for a range that holds nothing yet.
    pub fn allocate(&self, file: &File, offset: u64, length: u64) -> io::Result<()> {
        self.before_change()?;
        match rustix::fs::fallocate(file, FallocateFlags::empty(), offset, length) {
            Err(Errno::OPNOTSUPP) => {
                for at in (offset..offset + length).step_by(1 << 16) {
                    file.write_all_at(&[0; 1 << 16], at)?;
                }
                Ok(())
            }
            done => Ok(done?),
        }
    }

    /// Makes a file, or a directory's entries, durable.
    pub fn sync(&self, path: &Path) -> Result<()> {
        let file = File::open(path).cannot("sync", path)?;
        self.sync_all(&file).cannot("sync", path)
    }

    /// As [`Self::sync`], for what is already open.
    pub fn sync_all(&self, file: &File) -> io::Result<()> {
        self.before_change()?;
        file.sync_all()
    }

    /// Makes a file's content and size durable, but not its times.
    pub fn sync_data(&self, file: &File) -> io::Result<()> {
        self.before_change()?;
        file.sync_data()
    }

    /// Removes a file or a tree, if it is there.
    pub fn remove(&self, path: &Path) -> Result<()> {
        self.before_change().cannot("remove", path)?;
        let removed = if path.is_dir() { remove_tree(path) } else { std::fs::remove_file(path) };
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.cannot("remove", path),
        }
    }

    /// Durably gives `path` new content, all at once.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let draft = draft_of(path);
        self.remove(&draft)?;
        let file = self.open_or_create(&draft)?;
        self.write_at(&file, &mut [IoSlice::new(bytes)], 0).cannot("write", &draft)?;
        drop(file);
        self.sync(&draft)?;
        self.replace_by_draft(path).cannot("replace", path)?;
        self.sync(path.parent().unwrap_or(path))
    }

    /// The atomic step of [`Self::replace`], for a caller that writes [`draft_of`] and syncs by itself.
    pub fn replace_by_draft(&self, path: &Path) -> io::Result<()> {
        self.before_change()?;
        std::fs::rename(draft_of(path), path)
    }

    /// Overwrites a small value in place, which works on a full disk. It is stored twice, each copy
    /// in a sector of its own with a checksum, so a power cut leaves the old value or the new.
    pub fn write_cell(&self, path: &Path, value: &impl Serialize) -> Result<File> {
        let mut sector = [0; SECTOR];
        postcard::to_slice(value, &mut sector[4..])?;
        let checksum = crc32fast::hash(&sector[4..]);
        sector[..4].copy_from_slice(&checksum.to_le_bytes());
        let file = self.open_or_create(path)?;
        self.write_at(&file, &mut [IoSlice::new(&sector), IoSlice::new(&sector)], 0).cannot("write", path)?;
        Ok(file)
    }
}

/// A network disk keeps a file that is still open under another name, and so its directory. That goes the next time.
fn remove_tree(dir: &Path) -> io::Result<()> {
    let filesystem = Filesystem::of(File::open(dir)?)?;
    if !filesystem.keeps_open_files_by_name() || dir.is_symlink() {
        return std::fs::remove_dir_all(dir);
    }
    for entry in dir.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path())?;
        } else if !filesystem.is_name_of_deleted_file(entry.file_name().as_encoded_bytes()) {
            std::fs::remove_file(entry.path())?;
        }
    }
    match std::fs::remove_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(()),
        removed => removed,
    }
}

/// Where the next content of `path` is written, before it takes that name.
pub(crate) fn draft_of(path: &Path) -> PathBuf {
    path.with_extension("new")
}

/// Reads what [`Disk::write_cell`] wrote.
pub(crate) fn read_cell<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = std::fs::read(path).cannot("read", path).map_err(Error::damaged)?;
    let intact = bytes.chunks_exact(SECTOR).find(|sector| sector[..4] == crc32fast::hash(&sector[4..]).to_le_bytes());
    let value = intact.and_then(|sector| postcard::from_bytes(&sector[4..]).ok());
    value.ok_or_else(|| Error::damaged(format!("{} fails its checksum", text::path(path))))
}

/// The space that a tree takes on disk.
pub fn usage(path: &Path) -> u64 {
    let Ok(meta) = path.symlink_metadata() else { return 0 };
    let mut bytes = meta.blocks() * 512;
    if meta.is_dir()
        && let Ok(children) = path.read_dir()
    {
        bytes += children.flatten().map(|child| usage(&child.path())).sum::<u64>();
    }
    bytes
}
