//! What a Pijul repository holds, read by the stock program and library and not by everfs.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use everfs_testkit::tree::{self, Found};
use everfs_testkit::{Sandbox, text};
use libpijul::change::{BaseHunk, Change};

use crate::Result;

/// Returns the clone's path.
pub(crate) fn clone(sandbox: &Sandbox, repository: &Path) -> Result<PathBuf> {
    let clone = sandbox.path("clone");
    sandbox.output("`pijul clone`", sandbox.command("pijul").arg("clone").arg(repository).arg(&clone))?;
    Ok(clone)
}

/// The files and directories of a clone, one a line.
pub(crate) fn files(clone: &Path, left_out: &[String]) -> Result<String> {
    // `pijul clone` itself writes these two.
    let left_out = [left_out, &[".pijul".into(), ".ignore".into()]].concat();
    let mut listing = String::new();
    for Found { path, metadata } in tree::walk(clone, &left_out)? {
        let name = text::name(path.as_os_str().as_bytes());
        if metadata.is_dir() {
            listing += &format!("{name}/\n");
        } else {
            let executable = if metadata.mode() & 0o100 == 0 { "" } else { " executable" };
            let content = text::content(&fs::read(clone.join(path))?);
            listing += &format!("{name}{executable} {content}\n");
        }
    }
    Ok(listing)
}

/// What each change of a clone does, oldest first, one change a line.
pub(crate) fn changes(sandbox: &Sandbox, clone: &Path) -> Result<String> {
    let mut log = sandbox.command("pijul");
    log.current_dir(clone).args(["log", "--hash-only"]);
    let hashes = String::from_utf8(sandbox.output("`pijul log`", &mut log)?)?;
    let mut listing = String::new();
    for hash in hashes.lines().rev() {
        let hunks = describe_hunks(&read_change(clone, hash)?);
        if !hunks.is_empty() {
            listing += &format!("{}\n", hunks.join(", "));
        }
    }
    Ok(listing)
}

fn read_change(clone: &Path, hash: &str) -> Result<Change> {
    let (directory, name) = hash.split_at_checked(2).ok_or("`pijul log` printed no hash")?;
    let path = format!("{}/.pijul/changes/{directory}/{name}.change", clone.display());
    Ok(Change::deserialize(&path, None)?)
}

/// Sorted, and each only once.
fn describe_hunks(change: &Change) -> Vec<String> {
    let mut described = BTreeSet::new();
    for hunk in &change.changes {
        let path = || text::name(hunk.path().as_bytes());
        let description = match hunk {
            BaseHunk::AddRoot { .. } => continue,
            BaseHunk::FileAdd { .. } => format!("add {}", path()),
            BaseHunk::FileDel { .. } => format!("delete {}", path()),
            BaseHunk::FileMove { .. } => format!("move {}", path()),
            BaseHunk::Edit { local, .. } | BaseHunk::Replacement { local, .. } => {
                format!("edit {}:{}", text::name(local.path.as_bytes()), local.line)
            }
            _ => format!("resolve {}", path()),
        };
        described.insert(description);
    }
    described.into_iter().collect()
}
