//! The files that editors keep beside the one being edited: swap files, locks, backups and temporary copies.

use crate::opcode::RelPath;

const PREFIXES: [&str; 3] = [
    // Emacs's lock, GNOME's temporary copy and LibreOffice's lock.
    ".#",
    ".goutputstream-",
    ".~lock.",
];

const SUFFIXES: [&str; 12] = [
    // Backups, by vim, Emacs and JetBrains.
    "~",
    // Swap files, by vim, nano and Kate.
    ".swp",
    ".swo",
    ".swn",
    ".swx",
    ".swpx",
    ".kate-swp",
    // Temporary copies, by JetBrains, VS Code and Chrome.
    "___jb_tmp___",
    "___jb_old___",
    "___jb_bak___",
    ".vsctmp",
    ".crswap",
];

/// vim makes an empty file of this name, to see whether it may write in a directory.
const PROBE: &[u8] = b"4913";

/// Whether the last name of `path` is of the kind that editors give their own files.
pub(crate) fn is_scratch(path: &RelPath) -> bool {
    let name = path.name();
    let is_autosave = matches!(name, [b'#', _, .., b'#']);
    is_autosave
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
        || SUFFIXES.iter().any(|suffix| name.ends_with(suffix.as_bytes()))
}

/// As [`is_scratch`], for a file whose size is known.
pub(crate) fn is_scratch_file(path: &RelPath, size: u64) -> bool {
    is_scratch(path) || (size == 0 && path.name() == PROBE)
}
