//! Directory trees as text, so that a difference between two reads well.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::Result;

/// Longer content is not spelled out.
pub const SPELLED_OUT: usize = 120;

/// Bytes in quotes, on one line.
pub fn quote(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    let parts = chunks.map(|chunk| format!("{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii()));
    format!("\"{}\"", parts.collect::<String>().replace(r"\'", "'"))
}

/// A name, in quotes only where it needs them.
pub fn name(bytes: &[u8]) -> String {
    let plain = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(byte));
    if plain { String::from_utf8_lossy(bytes).into() } else { quote(bytes) }
}

pub fn content(bytes: &[u8]) -> String {
    match bytes.len() {
        ..=SPELLED_OUT => quote(bytes),
        size => format!("<{size} bytes, blake3 {}>", &blake3::hash(bytes).to_hex()[..16]),
    }
}

/// Everything below `root` but `left_out`, in order of name, by relative path.
pub fn walk(root: &Path, left_out: &[String]) -> Result<Vec<(PathBuf, Metadata)>> {
    let (mut found, mut pending) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(root.join(&directory))? {
            let entry = entry?;
            let (path, metadata) = (directory.join(entry.file_name()), entry.metadata()?);
            if !left_out.iter().any(|name| path == Path::new(name)) {
                pending.extend(metadata.is_dir().then(|| path.clone()));
                found.push((path, metadata));
            }
        }
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(found)
}

/// All that history promises to keep of a tree: content, modes, owners, links and extended attributes.
fn describe(root: &Path, left_out: &[String]) -> Result<String> {
    let (mut text, mut first_names) = (String::new(), HashMap::new());
    for (relative, metadata) in walk(root, left_out)? {
        let (path, shown) = (root.join(&relative), name(relative.as_os_str().as_bytes()));
        let body = match metadata.file_type() {
            kind if kind.is_dir() => "directory".into(),
            kind if kind.is_symlink() => format!("-> {}", name(fs::read_link(&path)?.as_os_str().as_bytes())),
            kind if kind.is_file() => content(&fs::read(&path)?),
            // FIFOs, sockets and devices have nothing to record.
            _ => continue,
        };
        text += &format!("{shown} {:04o} {}:{} {body}", metadata.mode() & 0o7777, metadata.uid(), metadata.gid());
        let first = first_names.entry(metadata.ino()).or_insert(shown.clone());
        if *first != shown {
            text += &format!(" linked to {first}");
        }
        text += &(xattrs(&path)? + "\n");
    }
    Ok(text)
}

fn xattrs(path: &Path) -> Result<String> {
    let (mut list, mut value) = ([0; 4096], [0; 4096]);
    let length = rustix::fs::llistxattr(path, &mut list)?;
    let mut names: Vec<_> = list[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()).collect();
    names.sort();
    let mut text = String::new();
    for key in names {
        let length = rustix::fs::lgetxattr(path, key, &mut value)?;
        text += &format!(" {}={}", name(key), content(&value[..length]));
    }
    Ok(text)
}

/// A unified diff, if the texts differ.
pub fn diff(what: &str, expected: &str, actual: &str) -> Option<String> {
    let mut options = diffy::DiffOptions::new();
    options.set_original_filename(format!("expected {what}")).set_modified_filename(format!("actual {what}"));
    (expected != actual).then(|| options.create_patch(expected, actual).to_string())
}

/// Fails unless `replay` is the same tree as `real` without its `unrecorded` paths.
pub fn check_replay(real: &Path, unrecorded: &[String], replay: &Path) -> Result<()> {
    diff("replay", &describe(real, unrecorded)?, &describe(replay, &[])?).map_or(Ok(()), |diff| Err(diff.into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sandbox::check;

    #[test]
    fn a_replay_must_match_in_content_mode_links_and_xattrs() {
        let start = "mkdir a; echo 1 >a/f; ln a/f a/g; ln -s f a/s; cp -a a b";
        let compare = |damage: &str| {
            let root = tempfile::tempdir().unwrap();
            let script = format!("{start}; cd b; {damage}");
            check(std::process::Command::new("sh").current_dir(&root).args(["-ec", &script])).unwrap();
            check_replay(&root.path().join("a"), &[], &root.path().join("b"))
        };
        compare("true").unwrap();
        for damage in ["echo 2 >f", "chmod +x f", "rm g; cp f g", "ln -sf g s", "setfattr -n user.a f", "mkdir d"] {
            assert!(compare(damage).is_err(), "{damage}");
        }
    }
}
