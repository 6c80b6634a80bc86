//! Which files beneath the mount are mapped for writing. No watch reports a store, and only the first one to a page
//! moves the file's times.

use std::collections::BTreeSet;

use crate::beneath::Root;
use crate::os::mount_table::Device;
use crate::os::processes::ProcessId;

/// The inode numbers of the files on the disk of `root` that have a shared, writable mapping, as far as `/proc` shows.
/// There may be too many. Reading it waits for each process's memory, so hold no lock that a request needs.
pub(crate) fn mapped_files(root: &Root) -> BTreeSet<u64> {
    let Ok(stat) = rustix::fs::fstat(root.fd()) else { return BTreeSet::new() };
    let own = Device { major: rustix::fs::major(stat.st_dev), minor: rustix::fs::minor(stat.st_dev) };
    // On Btrfs, `maps` has the device of the mount, and not the one that `stat` gives.
    let devices = [Some(own), device_of_mount(root)];
    let mapped = ProcessId::others().flat_map(ProcessId::mapped_files);
    let stored_to = mapped.filter(|file| file.is_shared && file.is_writable && devices.contains(&Some(file.device)));
    stored_to.map(|file| file.inode).collect()
}

fn device_of_mount(root: &Root) -> Option<Device> {
    let flags = rustix::fs::AtFlags::EMPTY_PATH;
    let mount = rustix::fs::statx(root.fd(), "", flags, rustix::fs::StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let table = String::from_utf8_lossy(&table);
    let fields = table.lines().find_map(|line| line.strip_prefix(&format!("{mount} ")))?;
    Device::parse(fields.split(' ').nth(1)?.as_bytes(), 10)
}
