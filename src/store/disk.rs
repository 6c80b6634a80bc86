//! The calls through which a store changes the disk, so that a test can make each one fail.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Context, Error, Result, text};

static STEPS_LEFT: AtomicI64 = AtomicI64::new(i64::MAX);
static FULL_FOR: AtomicI64 = AtomicI64::new(0);

/// For tests: lets `steps` more changes through, in the whole process. Then the disk is full for
/// `full_for` changes or, without that, fails for good. Returns whether the last countdown ran out.
pub fn fail_after(steps: i64, full_for: Option<u8>) -> bool {
    FULL_FOR.store(full_for.map_or(0, i64::from), Ordering::Relaxed);
    STEPS_LEFT.swap(steps, Ordering::Relaxed) < 0
}

/// Counts one change to the disk.
pub fn step() -> io::Result<()> {
    match (STEPS_LEFT.fetch_sub(1, Ordering::Relaxed), FULL_FOR.load(Ordering::Relaxed)) {
        (1.., _) => Ok(()),
        (_, 0) => Err(Errno::IO.into()),
        (left, full_for) if -left < full_for => Err(Errno::NOSPC.into()),
        _ => Ok(()),
    }
}

pub fn open_or_create(path: &Path) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    step().and_then(|()| options.open(path)).cannot("open", path)
}

pub fn write_at(file: &File, mut parts: &mut [IoSlice<'_>], mut offset: u64) -> io::Result<()> {
    step()?;
    while !parts.is_empty() {
        let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, parts, offset))?;
        offset += written as u64;
        IoSlice::advance_slices(&mut parts, written);
    }
    Ok(())
}

/// Claims disk space for a range that holds nothing yet.
pub fn allocate(file: &File, offset: u64, length: u64) -> io::Result<()> {
    step()?;
    match rustix::fs::fallocate(file, FallocateFlags::empty(), offset, length) {
        Err(Errno::OPNOTSUPP) => {
            (offset..offset + length).step_by(1 << 16).try_for_each(|at| file.write_all_at(&[0; 1 << 16], at))
        }
        done => Ok(done?),
    }
}

/// Makes a file, or a directory's entries, durable.
pub fn sync(path: &Path) -> Result<()> {
    step().and_then(|()| File::open(path)?.sync_all()).cannot("sync", path)
}

/// Removes a file or a tree, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    let removed =
        step().and_then(|()| if path.is_dir() { std::fs::remove_dir_all(path) } else { std::fs::remove_file(path) });
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.cannot("remove", path),
    }
}

/// Durably gives `path` new content, all at once.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let fresh = path.with_extension("new");
    remove(&fresh)?;
    write_at(&open_or_create(&fresh)?, &mut [IoSlice::new(bytes)], 0).cannot("write", &fresh)?;
    sync(&fresh)?;
    step().and_then(|()| std::fs::rename(&fresh, path)).cannot("replace", path)?;
    sync(path.parent().unwrap_or(path))
}

/// The space that a tree takes on disk.
pub fn usage(path: &Path) -> u64 {
    let Ok(meta) = path.symlink_metadata() else { return 0 };
    let children = meta.is_dir().then(|| path.read_dir().ok()).flatten().into_iter().flatten().flatten();
    meta.blocks() * 512 + children.map(|child| usage(&child.path())).sum::<u64>()
}

const SECTOR: usize = 512;

/// Overwrites a small value in place, which works on a full disk. It is stored twice, each copy
/// in a sector of its own with a checksum, so a power cut leaves the old value or the new.
pub fn write_cell(path: &Path, value: &impl Serialize) -> Result<File> {
    let mut sector = [0; SECTOR];
    postcard::to_slice(value, &mut sector[4..])?;
    let checksum = crc32fast::hash(&sector[4..]);
    sector[..4].copy_from_slice(&checksum.to_le_bytes());
    let file = open_or_create(path)?;
    write_at(&file, &mut [IoSlice::new(&sector), IoSlice::new(&sector)], 0).cannot("write", path)?;
    Ok(file)
}

pub fn read_cell<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = std::fs::read(path).cannot("read", path).map_err(Error::damaged)?;
    let intact = bytes.chunks_exact(SECTOR).find(|sector| sector[..4] == crc32fast::hash(&sector[4..]).to_le_bytes());
    let value = intact.and_then(|sector| postcard::from_bytes(&sector[4..]).ok());
    value.ok_or_else(|| Error::damaged(format!("{} fails its checksum", text::path(path))))
}
