//! Looks for a directory that has been renamed or moved, near where it was.

use std::collections::{HashSet, VecDeque};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::os::mount_table;
use crate::store::registry;

/// From how many of the directories above the old place a search starts.
const LEVELS_UP: usize = 3;
const LEVELS_DOWN: usize = 3;
const MAX_DIRS: usize = 10_000;

/// The nearest directory that `is_it`. A recorded one is found anywhere.
pub(super) fn find(old: &Path, is_it: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    // Another mount may not answer, or be the very workspace that is waiting for this search.
    let mut passed: HashSet<PathBuf> = mount_table::mounts().ok()?.into_iter().map(|mount| mount.mountpoint).collect();
    let starts = old.ancestors().skip(1).filter(|above| above.parent().is_some() && above.is_dir());
    let mut looks_left = MAX_DIRS;
    for start in starts.take(LEVELS_UP) {
        let mut queue = VecDeque::from([(start.to_owned(), 0)]);
        while let Some((dir, depth)) = queue.pop_front()
            && looks_left > 0
        {
            looks_left -= 1;
            if is_it(&dir) {
                return Some(dir);
            }
            if depth < LEVELS_DOWN {
                queue.extend(
                    subdirectories(&dir).filter(|child| !passed.contains(child)).map(|child| (child, depth + 1)),
                );
            }
        }
        passed.insert(start.into());
    }
    registry::all().ok()?.into_iter().map(|(_, config)| config.dir).find(|dir| is_it(dir))
}

/// Hidden ones are left out, since the trash is among them.
fn subdirectories(dir: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = dir.read_dir().into_iter().flatten().flatten();
    let shown = entries.filter(|entry| !entry.file_name().as_bytes().starts_with(b"."));
    shown.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path())
}
