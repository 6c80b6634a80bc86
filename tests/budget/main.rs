//! Pijul keeps to a budget and holds nobody up, and a store that goes away is missed.

mod faults;
mod merging;
mod presence;

use everfs_testkit::Sandbox;

/// Mounts a new Btrfs disk at `disk`.
fn mount_btrfs(sandbox: &Sandbox) {
    sandbox.sh("truncate -s 160M disk.img; mkfs.btrfs -q disk.img; mkdir disk; mount -o loop disk.img disk");
}

fn warnings(sandbox: &Sandbox, dir: &str) -> String {
    sandbox.status(dir)["warnings"].to_string()
}
