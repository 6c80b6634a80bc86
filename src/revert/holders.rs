//! Which other programs have a file of the directory open, locked or mapped, as far as `/proc` shows.

use std::collections::HashMap;
use std::path::Path;

use crate::opcode::Process;
use crate::os::mount_table::{Device, FileId};
use crate::os::processes::ProcessId;
use crate::store::index::NodeVersion;

/// How a program holds a file, from the loosest to the tightest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hold {
    Open,
    /// As a running program has its own code. Replacing the file does it no harm, but rewriting it would.
    Loaded,
    Mapped,
    Locked,
}

#[derive(Clone, Debug)]
pub(super) struct FileHolder {
    pub hold: Hold,
    pub process: Process,
}

/// The tightest hold on each file, by its inode number, which is the same in the mount and beneath it.
#[derive(Default)]
pub(super) struct Holders(HashMap<u64, FileHolder>);

impl Holders {
    /// What cannot be read counts as not there: processes come and go, and may be another user's.
    pub(super) fn of(dir: &Path) -> Self {
        let mut holders = Self::default();
        let Some(FileId { device, .. }) = identify(dir) else { return holders };
        for process in ProcessId::others() {
            holders.add_descriptors(process, dir, device);
            holders.add_mappings(process, dir, device);
        }
        holders.add_locks(device);
        holders
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn holder(&self, version: &NodeVersion) -> Option<&FileHolder> {
        self.0.get(&version.state.stamp?.inode).filter(|_| !version.is_dir())
    }

    fn add(&mut self, inode: u64, hold: Hold, process: ProcessId) {
        if self.0.get(&inode).is_none_or(|known| known.hold < hold) {
            let name = match process.read("comm").trim_ascii() {
                [] => Process::UNKNOWN.into(),
                name => String::from_utf8_lossy(name).into_owned(),
            };
            self.0.insert(inode, FileHolder { hold, process: Process { pid: process.0, name, run: None } });
        }
    }

    fn add_descriptors(&mut self, process: ProcessId, dir: &Path, device: Device) {
        let links: Vec<_> = process.descriptors().filter_map(|link| Some((link.read_link().ok()?, link))).collect();
        let is_daemon = links.iter().any(|(file, _)| file == Path::new("/dev/fuse"));
        for (path, link) in links.iter().filter(|(path, _)| path.is_absolute()) {
            let Some(file) = identify(link) else { continue };
            // A container knows the mount by another path. Beneath the mount, the device is another,
            // and there the daemon keeps descriptors of its own.
            if file.device == device || (path.starts_with(dir) && !is_daemon) {
                let hold = if process.locks_of(link).is_empty() { Hold::Open } else { Hold::Locked };
                self.add(file.inode, hold, process);
            }
        }
    }

    fn add_mappings(&mut self, process: ProcessId, dir: &Path, device: Device) {
        for file in process.mapped_files() {
            if file.device == device || file.path.starts_with(dir) {
                self.add(file.inode, if file.is_shared { Hold::Mapped } else { Hold::Loaded }, process);
            }
        }
    }

    /// These include other users' locks. A line is `ID: KIND ADVISORY ACCESS PID MAJOR:MINOR:INODE START END`.
    fn add_locks(&mut self, device: Device) {
        for line in std::fs::read_to_string("/proc/locks").unwrap_or_default().lines() {
            let fields: Vec<&str> = line.split_whitespace().collect();
            let [_, _, _, _, pid, file, ..] = fields[..] else { continue };
            let Some((its_device, inode)) = file.rsplit_once(':') else { continue };
            let pid = pid.parse().unwrap_or(0);
            if Device::parse(its_device.as_bytes(), 16) == Some(device)
                && pid != std::process::id()
                && let Ok(inode) = inode.parse()
            {
                self.add(inode, Hold::Locked, ProcessId(pid));
            }
        }
    }
}

fn identify(path: &Path) -> Option<FileId> {
    FileId::at(rustix::fs::CWD, path)
}
