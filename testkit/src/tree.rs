//! Snapshots of directory trees, and their comparison.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::text;

/// The kernel's limit on a list of extended attributes, and on each value.
const XATTR_MAX: usize = 65536;

/// A path below the root of a walk.
pub struct Found {
    pub path: PathBuf,
    pub metadata: Metadata,
}

/// Everything below `root` but `left_out`, in order of name, by relative path.
pub fn walk(root: &Path, left_out: &[String]) -> io::Result<Vec<Found>> {
    let mut found = Vec::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(root.join(&directory))? {
            let entry = entry?;
            let path = directory.join(entry.file_name());
            if left_out.iter().any(|name| path == Path::new(name)) {
                continue;
            }
            let metadata = entry.metadata()?;
            if metadata.is_dir() {
                pending.push(path.clone());
            }
            found.push(Found { path, metadata });
        }
    }
    found.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(found)
}

/// A line for each path: its type, mode, owner, size, content, hard links and extended attributes. Times are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    lines: Vec<String>,
}

impl Tree {
    pub fn read(root: &Path) -> io::Result<Self> {
        Self::describe(root, &walk(root, &[])?)
    }

    /// Only what history promises to keep: not `unrecorded`, nor FIFOs, sockets and devices.
    pub fn read_recordable(root: &Path, unrecorded: &[String]) -> io::Result<Self> {
        let mut found = walk(root, unrecorded)?;
        found.retain(|Found { metadata, .. }| metadata.is_dir() || metadata.is_symlink() || metadata.is_file());
        Self::describe(root, &found)
    }

    fn describe(root: &Path, found: &[Found]) -> io::Result<Self> {
        let mut lines = Vec::new();
        let mut first_names = HashMap::new();
        for Found { path, metadata } in found {
            let name = text::name(path.as_os_str().as_bytes());
            let path = root.join(path);
            let mut line = format!("{name} {:04o} {}:{} ", metadata.mode() & 0o7777, metadata.uid(), metadata.gid());
            line += &body(&path, metadata)?;
            let first_name = first_names.entry(metadata.ino()).or_insert(name.clone());
            if *first_name != name {
                line += &format!(" linked to {first_name}");
            }
            lines.push(line + &xattrs(&path)? + "\n");
        }
        Ok(Self { lines })
    }

    pub fn path_count(&self) -> usize {
        self.lines.len()
    }

    /// Fails with a unified diff unless this tree is the `expected` one.
    pub fn compare(&self, expected: &Self, what: &str) -> io::Result<()> {
        match text::diff(what, &expected.lines.concat(), &self.lines.concat()) {
            Some(diff) => Err(io::Error::other(diff)),
            None => Ok(()),
        }
    }
}

fn body(path: &Path, metadata: &Metadata) -> io::Result<String> {
    if metadata.is_dir() {
        Ok("directory".into())
    } else if metadata.is_symlink() {
        Ok(format!("-> {}", text::name(fs::read_link(path)?.as_os_str().as_bytes())))
    } else if metadata.is_file() {
        // A filesystem can report one size and serve another.
        Ok(format!("size {} {}", metadata.len(), text::content(&fs::read(path)?)))
    } else {
        Ok(format!("{:?}", rustix::fs::FileType::from_raw_mode(metadata.mode())))
    }
}

fn xattrs(path: &Path) -> io::Result<String> {
    let mut list = vec![0; XATTR_MAX];
    let length = match rustix::fs::llistxattr(path, &mut list[..]) {
        Err(Errno::NOTSUP) => 0,
        listed => listed?,
    };
    let mut names: Vec<_> = list[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()).collect();
    names.sort();
    let mut shown = String::new();
    for name in names {
        let mut value = vec![0; XATTR_MAX];
        let length = rustix::fs::lgetxattr(path, name, &mut value[..])?;
        shown += &format!(" {}={}", text::name(name), text::content(&value[..length]));
    }
    Ok(shown)
}

/// Fails unless `replay` is the same tree as `real` without its `unrecorded` paths.
pub fn check_replay(real: &Path, unrecorded: &[String], replay: &Path) -> io::Result<()> {
    Tree::read_recordable(replay, &[])?.compare(&Tree::read_recordable(real, unrecorded)?, "replay")
}

/// Panics with a diff unless the trees are the same.
#[track_caller]
pub fn assert_same(actual: &Tree, expected: &Tree, what: &str) {
    if let Err(diff) = actual.compare(expected, "tree") {
        panic!("{what}:\n{diff}");
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use rstest::rstest;
    use tempfile::TempDir;

    use super::*;
    use crate::process::check;

    /// A tree `a`, and a copy `b` in which `change` has run.
    fn changed_copy(change: &str) -> TempDir {
        let root = tempfile::tempdir().unwrap();
        let script = format!("mkdir a; echo 1 >a/f; ln a/f a/g; ln -s f a/s; cp -a a b; cd b; {change}");
        check(Command::new("sh").current_dir(&root).args(["-ec", &script])).unwrap();
        root
    }

    #[rstest]
    #[case::content("echo 2 >f")]
    #[case::mode("chmod +x f")]
    #[case::hard_link("rm g; cp f g")]
    #[case::symlink("ln -sf g s")]
    #[case::xattr("setfattr -n user.a f")]
    #[case::directory("mkdir d")]
    fn a_replay_must_match_in(#[case] damage: &str) {
        let root = changed_copy(damage);
        assert!(check_replay(&root.path().join("a"), &[], &root.path().join("b")).is_err());
    }

    #[test]
    fn a_fifo_is_part_of_a_tree_but_not_of_its_replay() {
        let root = changed_copy("mkfifo fifo");
        let without = root.path().join("a");
        let with = root.path().join("b");
        check_replay(&with, &[], &without).unwrap();
        assert_ne!(Tree::read(&with).unwrap(), Tree::read(&without).unwrap());
    }
}
