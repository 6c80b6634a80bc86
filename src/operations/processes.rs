//! Which processes are using a directory, as far as `/proc` shows.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, StatxFlags};

use crate::text;

/// A running program.
#[derive(Clone, Debug)]
pub struct Program {
    pub pid: u32,
    /// Safe for a terminal.
    pub name: String,
}

impl Program {
    fn with_pid(pid: u32) -> Self {
        let name = std::fs::read(proc_dir(pid).join("comm")).unwrap_or_default();
        Self { pid, name: text::escape(name.trim_ascii()) }
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.pid)
    }
}

fn proc_dir(pid: u32) -> PathBuf {
    format!("/proc/{pid}").into()
}

/// What cannot be read counts as empty: processes come and go, and may be another user's.
fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn other_pids() -> impl Iterator<Item = u32> {
    let pids = entries("/proc".as_ref()).filter_map(|entry| entry.file_name()?.to_str()?.parse().ok());
    pids.filter(|&pid| pid != std::process::id())
}

/// This asks no daemon, so it cannot hang.
fn device_of(path: &Path) -> Option<(u32, u32)> {
    let stat = rustix::fs::statx(rustix::fs::CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
    Some((stat.stx_dev_major, stat.stx_dev_minor))
}

/// The processes whose working directory, binary or an open file is in `dir`.
pub(super) fn inside(dir: &Path) -> Vec<Program> {
    // What is beneath a mount has the same paths as what is in it, but another device.
    let device = device_of(dir);
    let leads_inside =
        |link: PathBuf| link.read_link().is_ok_and(|target| target.starts_with(dir)) && device_of(&link) == device;
    let is_inside = |pid: &u32| {
        let process = proc_dir(*pid);
        [process.join("cwd"), process.join("exe")].into_iter().chain(entries(&process.join("fd"))).any(leads_inside)
    };
    other_pids().filter(is_inside).map(Program::with_pid).collect()
}

/// The files in `dir` that some process has a shared mapping of.
pub(super) fn mapped_files(dir: &Path) -> BTreeSet<PathBuf> {
    let mut files = BTreeSet::new();
    for pid in other_pids() {
        let maps = std::fs::read(proc_dir(pid).join("maps")).unwrap_or_default();
        for line in maps.split(|&byte| byte == b'\n') {
            let mut fields = line.splitn(6, |&byte| byte == b' ');
            let is_shared = fields.nth(1).is_some_and(|permissions| permissions.ends_with(b"s"));
            let file = Path::new(OsStr::from_bytes(fields.nth(3).unwrap_or_default().trim_ascii_start()));
            if is_shared && file.starts_with(dir) {
                files.insert(file.into());
            }
        }
    }
    files
}
