//! What the names in a Git directory are for.

use crate::opcode::RelPath;

/// The files that say what the refs are.
pub(crate) const REF_FILES: [&str; 5] = ["HEAD", "refs", "packed-refs", "reftable", "logs/refs/stash"];

/// The files of a merge, rebase or the like that is in progress. Some may also be left over from one.
pub(crate) const OPERATION_FILES: [&str; 21] = [
    "rebase-merge",
    "rebase-apply",
    "MERGE_HEAD",
    "CHERRY_PICK_HEAD",
    "REVERT_HEAD",
    "sequencer",
    "BISECT_START",
    "AUTO_MERGE",
    "BISECT_ANCESTORS_OK",
    "BISECT_EXPECTED_REV",
    "BISECT_FIRST_PARENT",
    "BISECT_HEAD",
    "BISECT_LOG",
    "BISECT_NAMES",
    "BISECT_RUN",
    "BISECT_TERMS",
    "MERGE_AUTOSTASH",
    "MERGE_MODE",
    "MERGE_MSG",
    "MERGE_RR",
    "REBASE_HEAD",
];

pub(crate) const CONFIG_FILES: [&str; 2] = ["config", "config.worktree"];

/// What Git writes in passing. It is left as it is.
const SCRATCH_FILES: [&str; 11] = [
    "COMMIT_EDITMSG",
    "EDIT_DESCRIPTION",
    "FETCH_HEAD",
    "NOTES_EDITMSG",
    "ORIG_HEAD",
    "SQUASH_MSG",
    "TAG_EDITMSG",
    "gc.log",
    "gc.pid",
    "packed-refs.new",
    "rr-cache",
];
const SCRATCH_PREFIXES: [&str; 4] = ["sharedindex.", "sharedindex_", "index.stash.", "next-index-"];

/// A list for other programs, which `git gc` writes.
pub(crate) const SERVER_INFO: &str = "info/refs";

const OTHER_FILES: [&str; 6] = ["index", "logs", "objects", "lfs", "shallow", "worktrees"];

fn is_among(names: &[&str], name: &[u8]) -> bool {
    names.iter().any(|known| known.as_bytes() == name)
}

pub(crate) fn is_lock(path: &RelPath) -> bool {
    path.name().ends_with(b".lock") || is_among(&["gc.pid", "packed-refs.new"], path.name())
}

pub(crate) fn is_scratch(name: &[u8]) -> bool {
    is_among(&SCRATCH_FILES, name) || SCRATCH_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

/// Whether the Git planner decides what becomes of this name. Hooks, `info/exclude`, and whatever else people put
/// there are ordinary files.
pub(crate) fn is_managed(name: &[u8]) -> bool {
    let name = name.strip_suffix(b".lock").unwrap_or(name);
    let groups: [&[&str]; 4] = [&REF_FILES, &OPERATION_FILES, &CONFIG_FILES, &OTHER_FILES];
    is_scratch(name) || groups.iter().any(|group| is_among(group, name))
}

/// Whether a path from a Git directory is one of Git's own locks.
pub(crate) fn is_managed_lock(path: &RelPath) -> bool {
    is_lock(path) && path.names().next().is_some_and(|name| is_managed(name) || name == b"info")
}
