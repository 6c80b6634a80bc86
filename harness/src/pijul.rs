//! What a Pijul repository holds, read by the stock program and library and not by everfs.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use libpijul::change::{BaseHunk, Change};

use crate::sandbox::Sandbox;
use crate::{Result, tree};

/// Returns the clone's path.
pub fn clone(sandbox: &Sandbox, repository: &Path) -> Result<PathBuf> {
    let clone = sandbox.path("clone");
    sandbox.output("`pijul clone`", sandbox.command("pijul").arg("clone").arg(repository).arg(&clone))?;
    Ok(clone)
}

/// The files and directories of a clone, one a line.
pub fn files(clone: &Path, left_out: &[String]) -> Result<String> {
    // `pijul clone` itself writes these two.
    let left_out = [left_out, &[".pijul".into(), ".ignore".into()]].concat();
    let mut text = String::new();
    for (path, metadata) in tree::walk(clone, &left_out)? {
        text += &tree::name(path.as_os_str().as_bytes());
        text += &match metadata.is_dir() {
            true => "/\n".into(),
            false => {
                let executable = if metadata.mode() & 0o100 == 0 { "" } else { " executable" };
                format!("{executable} {}\n", tree::content(&std::fs::read(clone.join(path))?))
            }
        };
    }
    Ok(text)
}

/// What each change of a clone does, oldest first, one change a line.
pub fn changes(sandbox: &Sandbox, clone: &Path) -> Result<String> {
    let log =
        sandbox.output("`pijul log`", sandbox.command("pijul").current_dir(clone).args(["log", "--hash-only"]))?;
    let mut text = String::new();
    for hash in String::from_utf8(log)?.lines().rev() {
        let (directory, file) = hash.split_at_checked(2).ok_or("`pijul log` printed no hash")?;
        let file = format!("{}/.pijul/changes/{directory}/{file}.change", clone.display());
        let change = Change::deserialize(&file, None)?;
        let hunks = change.changes.iter().filter_map(|hunk| {
            let verb = match hunk {
                BaseHunk::AddRoot { .. } => return None,
                BaseHunk::FileAdd { .. } => "add",
                BaseHunk::FileDel { .. } => "delete",
                BaseHunk::FileMove { .. } => "move",
                BaseHunk::Edit { local, .. } | BaseHunk::Replacement { local, .. } => {
                    return Some(format!("edit {}:{}", tree::name(local.path.as_bytes()), local.line));
                }
                _ => "resolve",
            };
            Some(format!("{verb} {}", tree::name(hunk.path().as_bytes())))
        });
        let hunks = Vec::from_iter(hunks.collect::<BTreeSet<_>>());
        if !hunks.is_empty() {
            text += &(hunks.join(", ") + "\n");
        }
    }
    Ok(text)
}
