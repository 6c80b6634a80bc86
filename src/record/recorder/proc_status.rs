//! What can be asked about a process while it waits for the daemon.
//!
//! Only `status` and `comm` are read. Other files of `/proc` take locks that the process may hold.

use std::fs::File;
use std::os::unix::fs::FileExt;

pub(super) struct ProcStatus {
    pub name: String,
    pub pid: u32,
    pub parent: u32,
    pub has_exited: bool,
}

pub(super) fn read_status(thread: u32) -> Option<ProcStatus> {
    let mut text = [0; 512];
    let length = File::open(format!("/proc/{thread}/status")).ok()?.read_at(&mut text, 0).ok()?;
    let text = String::from_utf8_lossy(&text[..length]);
    let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    Some(ProcStatus {
        name: field("Name:")?.into(),
        pid: field("Tgid:")?.parse().ok()?,
        parent: field("PPid:")?.parse().ok()?,
        has_exited: field("State:")?.starts_with(['Z', 'X']),
    })
}

/// Reading it again shows an `exec`, and fails once the process is gone, whoever has its pid by then.
pub(super) fn open_comm(pid: u32) -> Option<File> {
    File::open(format!("/proc/{pid}/comm")).ok()
}

pub(super) fn read_name(comm: &File) -> Option<String> {
    let mut name = [0; 64];
    let length = comm.read_at(&mut name, 0).ok()?;
    Some(String::from_utf8_lossy(&name[..length.saturating_sub(1)]).into())
}
