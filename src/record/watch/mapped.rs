//! Which files beneath the mount are mapped for writing. No watch reports a store, and only the first one to a page
//! moves the file's times.

use std::collections::BTreeSet;

use crate::beneath::Root;

/// The inode numbers of the files on the disk of `root` that have a shared, writable mapping, as far as `/proc` shows.
/// There may be too many. Reading it waits for each process's memory, so hold no lock that a request needs.
pub fn mapped_files(root: &Root) -> BTreeSet<u64> {
    let mut inodes = BTreeSet::new();
    let Ok(stat) = rustix::fs::fstat(root.fd()) else { return inodes };
    let devices = devices_of(root, stat.st_dev);
    for process in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        let pid = process.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        if pid.is_none_or(|pid| pid == std::process::id()) {
            continue;
        }
        let maps = std::fs::read(process.path().join("maps")).unwrap_or_default();
        inodes.extend(maps.split(|&byte| byte == b'\n').filter_map(|line| writable_inode(line, &devices)));
    }
    inodes
}

/// As `maps` writes them. On Btrfs it has the device of the mount, and not the one that `stat` gives.
fn devices_of(root: &Root, device: rustix::fs::Dev) -> Vec<String> {
    let written = |major: u32, minor: u32| format!("{major:02x}:{minor:02x}");
    let mut devices = vec![written(rustix::fs::major(device), rustix::fs::minor(device))];
    if let Some((major, minor)) = device_of_mount(root) {
        devices.push(written(major, minor));
    }
    devices
}

fn device_of_mount(root: &Root) -> Option<(u32, u32)> {
    let flags = rustix::fs::AtFlags::EMPTY_PATH;
    let mount = rustix::fs::statx(root.fd(), "", flags, rustix::fs::StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let table = String::from_utf8_lossy(&table);
    let fields = table.lines().find_map(|line| line.strip_prefix(&format!("{mount} ")))?;
    let (major, minor) = fields.split(' ').nth(1)?.split_once(':')?;
    Some((major.parse().ok()?, minor.parse().ok()?))
}

/// A line has an address range, permissions, an offset, a device, an inode number and a path.
fn writable_inode(line: &[u8], devices: &[String]) -> Option<u64> {
    let mut fields = line.split(|&byte| byte == b' ');
    if !matches!(fields.nth(1)?, [_, b'w', _, b's']) {
        return None;
    }
    let device = fields.nth(1)?;
    if !devices.iter().any(|ours| ours.as_bytes() == device) {
        return None;
    }
    str::from_utf8(fields.next()?).ok()?.parse().ok()
}
