//! Which processes are using a directory, as far as `/proc` shows.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, StatxFlags};

use everfs::text;

fn others() -> impl Iterator<Item = (u32, PathBuf)> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let all = entries.filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path())));
    all.filter(|(pid, _)| *pid != std::process::id())
}

/// `name (pid)` of each process whose working directory or an open file is in `dir`.
pub fn inside(dir: &Path) -> Vec<String> {
    // What is beneath a mount has the same paths as what is in it. This asks no daemon.
    let device = |path: &Path| {
        let stat = rustix::fs::statx(rustix::fs::CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
        stat.ok().map(|stat| (stat.stx_dev_major, stat.stx_dev_minor))
    };
    let wanted = device(dir);
    let users = others().filter(|(_, process)| {
        let open = std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut links = [process.join("cwd"), process.join("exe")].into_iter().chain(open);
        links.any(|link| link.read_link().is_ok_and(|target| target.starts_with(dir)) && device(&link) == wanted)
    });
    let name = |process: &Path| text::escape(std::fs::read(process.join("comm")).unwrap_or_default().trim_ascii());
    users.map(|(pid, process)| format!("{} ({pid})", name(&process))).collect()
}

/// The files in `dir` that some process has a shared mapping of.
pub fn mapped_files(dir: &Path) -> BTreeSet<PathBuf> {
    let mut files = BTreeSet::new();
    for (_, process) in others() {
        for line in std::fs::read(process.join("maps")).unwrap_or_default().split(|&byte| byte == b'\n') {
            let mut fields = line.splitn(6, |&byte| byte == b' ');
            let shared = fields.nth(1).is_some_and(|permissions| permissions.ends_with(b"s"));
            let file = Path::new(OsStr::from_bytes(fields.nth(3).unwrap_or_default().trim_ascii_start()));
            if shared && file.starts_with(dir) {
                files.insert(file.into());
            }
        }
    }
    files
}
