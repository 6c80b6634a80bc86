//! Finding the mounts of this machine, and telling which are those of everfs.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::mount::FILESYSTEM_TYPE;
use crate::{Context, Result};

/// A line of the kernel's mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub mountpoint: PathBuf,
    /// For an everfs mount, its control socket.
    pub source: PathBuf,
    /// Whether this is the root of an everfs mount, not another filesystem or a bind mount of a part.
    pub is_everfs: bool,
}

/// Every mount, oldest first.
pub fn mounts() -> Result<Vec<Mounted>> {
    let path = Path::new("/proc/self/mountinfo");
    let table = std::fs::read(path).cannot("read", path)?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

/// A line is `ID PARENT DEVICE ROOT MOUNTPOINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS`.
fn parse_line(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let root = fields.nth(3)?;
    let mountpoint = unescape(fields.next()?);
    let mut after_dash = fields.skip_while(|field| *field != b"-").skip(1);
    let filesystem_type = after_dash.next()?;
    let source = unescape(after_dash.next()?);
    let is_everfs = filesystem_type == FILESYSTEM_TYPE.as_bytes() && root == b"/";
    Some(Mounted { mountpoint, source, is_everfs })
}

/// The kernel writes a space, for one, as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some(&first) = field.first() {
        if let Some(byte) = leading_escape(field) {
            path.push(byte);
            field = &field[4..];
        } else {
            path.push(first);
            field = &field[1..];
        }
    }
    OsString::from_vec(path).into()
}

/// The byte that `text` stands for, if it starts with a backslash and three octal digits.
fn leading_escape(text: &[u8]) -> Option<u8> {
    let digits = text.strip_prefix(b"\\")?.get(..3)?;
    u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_mount_table_line_with_escapes() {
        let line = br"36 35 0:41 / /my\040dir\012x rw,nosuid shared:1 - fuse.everfs /run/a.sock rw,user_id=0";
        let expected = Mounted { mountpoint: "/my dir\nx".into(), source: "/run/a.sock".into(), is_everfs: true };
        assert_eq!(parse_line(line), Some(expected));
    }
}
