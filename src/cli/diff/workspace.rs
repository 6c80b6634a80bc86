//! Compares a workspace with its base.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use everfs::shell::{Attrs, Kind};
use everfs::workspace::{Base, Description, Origin, Request};
use everfs::{Context, Result};

use crate::cli::patch::{MAX_DIFFED, Printer, Side, git_mode};
use crate::cli::target::Mount;

/// Those of `paths` that a commit would leave out.
fn ignored(origin: &Origin, mountpoint: &Path, paths: &[Vec<u8>]) -> Result<HashSet<Vec<u8>>> {
    let Origin::Commit(worktree) = origin else { return Ok(HashSet::new()) };
    let mut git = worktree.repository.git_at(mountpoint);
    let listed = everfs::git::output_of(git.args(["ls-files", "-z", "--others", "--ignored", "--exclude-standard"]))?;
    let listed: HashSet<&[u8]> = listed.split(|&byte| byte == 0).collect();
    // A repository inside an ignored directory is listed as a whole, with a slash.
    let in_listed = |path: &[u8]| (0..path.len()).any(|at| path[at] == b'/' && listed.contains(&path[..=at]));
    Ok(paths.iter().filter(|path| listed.contains(&path[..]) || in_listed(path)).cloned().collect())
}

fn old_side(base: &Base, old: Attrs) -> Result<Side> {
    let content = match old.kind {
        Kind::Symlink => Some(base.shell.read_link(old.node)?),
        _ if old.size > MAX_DIFFED => None,
        _ => Some(base.shell.read(old.node, 0, old.size as u32)?),
    };
    Ok(Side { mode: git_mode(old.kind, old.mode), size: old.size, content })
}

fn new_side(path: &Path) -> std::io::Result<Option<Side>> {
    let meta = match path.symlink_metadata() {
        Ok(meta) if meta.is_file() || meta.is_symlink() => meta,
        Ok(_) => return Ok(None),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error),
    };
    let content = match meta.is_symlink() {
        true => Some(path.read_link()?.into_os_string().into_vec()),
        false => (meta.len() <= MAX_DIFFED).then(|| std::fs::read(path)).transpose()?,
    };
    let kind = if meta.is_symlink() { Kind::Symlink } else { Kind::File };
    Ok(Some(Side { mode: git_mode(kind, meta.mode()), size: meta.len(), content }))
}

/// Compares two files of one size that are too large to hold.
fn same_bytes(base: &Base, old: Attrs, path: &Path) -> Result<bool> {
    let (mut file, mut buffer) = (File::open(path)?, vec![0; 1 << 20]);
    for offset in (0..old.size).step_by(buffer.len()) {
        let expected = base.shell.read(old.node, offset, buffer.len() as u32)?;
        file.read_exact(&mut buffer[..expected.len()])?;
        if buffer[..expected.len()] != expected {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Prints how the workspace differs from its base. `path` is relative to the mount's root.
pub fn diff(mount: &Mount, path: Option<&[u8]>, stat: bool) -> Result<()> {
    let Description { origin, .. } = mount.client.service(&Request::Describe)?;
    let mut changed: Vec<Vec<u8>> = mount.client.service(&Request::Changes)?;
    let as_path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    changed.retain(|changed| as_path(changed).starts_with(as_path(path.unwrap_or_default())));
    let (base, ignored) = (origin.open()?, ignored(&origin, &mount.mountpoint, &changed)?);
    let mut printer = Printer::new(stat);
    for path in &changed {
        let attrs = base.find(path)?.filter(|old| matches!(old.kind, Kind::File | Kind::Symlink));
        if attrs.is_none() && ignored.contains(path) {
            continue;
        }
        let full = mount.mountpoint.join(as_path(path));
        // A directory on the way may have become a file, or a symlink that must not be followed.
        let mut parents = full.ancestors().skip(1).take_while(|dir| *dir != mount.mountpoint);
        let reachable = parents.all(|dir| dir.symlink_metadata().is_ok_and(|meta| meta.is_dir()));
        let new = if reachable { new_side(&full).cannot("read", &full)? } else { None };
        let old = attrs.map(|attrs| old_side(&base, attrs)).transpose()?;
        let same = match (&old, &new, attrs) {
            (Some(old), Some(new), Some(attrs))
                if (old.mode, old.size, &old.content) == (new.mode, new.size, &new.content) =>
            {
                old.content.is_some() || same_bytes(&base, attrs, &full)?
            }
            _ => old.is_none() && new.is_none(),
        };
        if !same {
            printer.file(path, old, new)?;
        }
    }
    printer.finish()
}
