//! A workspace and its base, as trees to compare.

use std::fs::File;
use std::io::ErrorKind::NotFound;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::compare::{self, Comparable, ComparedFile, Readable};
use super::patch::FilePatch;
use crate::opcode::RelPath;
use crate::operations::mounts::Mount;
use crate::shell::Kind;
use crate::workspace::{Base, Description, IgnoredByGit, WorkspaceRequest};
use crate::{Context, Result, beneath};

/// Visits a patch for each file at or below `top` that a commit would change.
pub(super) fn diff(mount: &Mount, top: &Path, visit: &mut dyn FnMut(FilePatch) -> Result<()>) -> Result<()> {
    let description: Description = mount.client.service(&WorkspaceRequest::Describe)?;
    let changed: Vec<RelPath> = mount.client.service(&WorkspaceRequest::Changes)?;
    let base = BaseTree(description.open_base()?);
    let ignored = IgnoredByGit::list(&description.origin, &mount.mountpoint)?;
    let mut paths = Vec::new();
    for path in changed {
        if path.as_path().starts_with(top) && (!ignored.covers(&path) || base.file(&path)?.is_some()) {
            paths.push(path);
        }
    }
    compare::trees(&base, &TreeOnDisk(&mount.mountpoint), &paths, visit)
}

struct BaseTree(Arc<dyn Base>);

struct BaseFile<'a> {
    base: &'a dyn Base,
    path: RelPath,
}

impl Readable for BaseFile<'_> {
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(self.base.read(self.path.as_bytes(), offset, length as u32)?)
    }
}

impl Comparable for BaseTree {
    fn file(&self, path: &RelPath) -> Result<Option<ComparedFile<'_>>> {
        let Some(attrs) = self.0.measure(path.as_bytes())? else { return Ok(None) };
        let content: Box<dyn Readable> = match attrs.kind {
            Kind::File => Box::new(BaseFile { base: &*self.0, path: path.clone() }),
            Kind::Symlink => Box::new(self.0.read_link(path.as_bytes())?),
            _ => return Ok(None),
        };
        Ok(Some(ComparedFile { kind: attrs.kind, mode: attrs.mode, size: attrs.size, content }))
    }
}

struct TreeOnDisk<'a>(&'a Path);

impl Readable for File {
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(beneath::read_at(self, offset, length)?)
    }
}

impl Comparable for TreeOnDisk<'_> {
    fn file(&self, path: &RelPath) -> Result<Option<ComparedFile<'_>>> {
        // A directory on the way may have become a file, or a symlink that must not be followed.
        let is_dir = |dir: RelPath| self.0.join(dir.as_path()).symlink_metadata().is_ok_and(|meta| meta.is_dir());
        if !path.parent().prefixes().all(is_dir) {
            return Ok(None);
        }
        let path = self.0.join(path.as_path());
        open_on_disk(&path).cannot("read", &path)
    }
}

fn open_on_disk(path: &Path) -> std::io::Result<Option<ComparedFile<'static>>> {
    let meta = match path.symlink_metadata() {
        Err(error) if error.kind() == NotFound => return Ok(None),
        meta => meta?,
    };
    let file = |kind, content| Some(ComparedFile { kind, mode: meta.mode(), size: meta.len(), content });
    Ok(if meta.is_symlink() {
        file(Kind::Symlink, Box::new(path.read_link()?.into_os_string().into_vec()))
    } else if meta.is_file() {
        file(Kind::File, Box::new(File::open(path)?))
    } else {
        None
    })
}
