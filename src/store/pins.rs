//! Pins: moments that a workspace stands on, and that pruning must keep.

use std::path::{Path, PathBuf};

use crate::disk::Disk;
use crate::opcode::Seq;
use crate::{Context, Error, Result, text};

const DIR: &str = "pins";
const EXTENSION: &str = "pin";

pub(crate) struct Pin {
    /// It begins with the name of the workspace's directory.
    pub name: String,
    pub seq: Seq,
}

/// Keeps the moment `seq` from being pruned, until [`unpin`]. `name` must be usable as a file name.
pub(crate) fn pin(disk: &Disk, store_dir: &Path, name: &str, seq: Seq) -> Result<()> {
    let dir = store_dir.join(DIR);
    std::fs::create_dir_all(&dir).cannot("create", &dir)?;
    disk.replace(&pin_path(store_dir, name), seq.to_string().as_bytes())?;
    disk.sync(store_dir)
}

pub(crate) fn unpin(disk: &Disk, store_dir: &Path, name: &str) -> Result<()> {
    disk.remove(&pin_path(store_dir, name))
}

pub(crate) fn is_pinned(store_dir: &Path, name: &str) -> bool {
    pin_path(store_dir, name).exists()
}

/// Every pinned moment, in no order.
pub(crate) fn pins(store_dir: &Path) -> Result<Vec<Pin>> {
    let Ok(entries) = store_dir.join(DIR).read_dir() else { return Ok(Vec::new()) };
    let mut pinned = Vec::new();
    for entry in entries.flatten() {
        let path = entry.path();
        if path.extension().is_some_and(|extension| extension == EXTENSION) {
            let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            pinned.push(Pin { name, seq: read_pin(&path)? });
        }
    }
    Ok(pinned)
}

fn pin_path(store_dir: &Path, name: &str) -> PathBuf {
    store_dir.join(DIR).join(format!("{name}.{EXTENSION}"))
}

fn read_pin(path: &Path) -> Result<Seq> {
    let digits = std::fs::read_to_string(path).cannot("read", path)?;
    digits.parse().map(Seq).map_err(|_| Error::damaged(format!("{} holds no seq", text::path(path))))
}
