//! A disk that cannot be served safely is refused, with the reason, and is left as it was.

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

use crate::{BINDFS, overlay};

fn refusal(sandbox: &Sandbox) -> String {
    let said = sandbox.everfs("mount d").fails();
    assert_eq!(sandbox.sh("ls -A d | grep -c everfs || true"), "0\n");
    assert_eq!(sandbox.sh("find . -path ./d -prune -o -name config.json -print"), "", "no store is made");
    said
}

#[rstest]
fn a_disk_that_ignores_case(sandbox: Sandbox) {
    sandbox.sh(r#"truncate -s 20M image; mkfs.exfat image; mkdir d
        device=$(losetup -f --show image); trap 'losetup -d $device' EXIT; setsid mount.exfat-fuse "$device" d"#);
    assert_output!(refusal(&sandbox), @r"
    error: [SANDBOX]/d cannot be recorded safely: its disk takes names that differ only in case for the same file
    hint: keep the files on a disk such as ext4, XFS or Btrfs, and record them there
    ");
}

#[rstest]
fn an_overlay_of_two_filesystems_without_xino(sandbox: Sandbox) {
    let mount = "mount -t overlay overlay d -o lowerdir=lower,upperdir=upper,workdir=work";
    sandbox.sh(&format!("mkdir lower upper work d; mount -t tmpfs tmpfs lower; {mount},xino=off"));
    assert_output!(refusal(&sandbox), @r"
    error: [SANDBOX]/d cannot be recorded safely: it is on an overlay of several filesystems, where the inode numbers of directories do not last
    hint: mount the overlay with `xino=on`; in a container, keep the files in a volume
    ");
    sandbox.sh(&format!("umount d; {mount},xino=on; everfs mount d"));
}

#[rstest]
fn a_view_of_the_kernel(sandbox: Sandbox) {
    sandbox.sh("mkdir d; mount -t devpts -o newinstance devpts d");
    assert_output!(refusal(&sandbox), @r"
    error: [SANDBOX]/d cannot be recorded safely: it is on devpts, which holds views of the kernel and not files
    hint: keep the files on a disk such as ext4, XFS or Btrfs, and record them there
    ");
}

#[rstest]
#[case::overlay(overlay("touch f"))]
#[case::bindfs(format!("{BINDFS}; touch d/f"))]
fn trying_a_disk_leaves_no_trace(sandbox: Sandbox, #[case] disk: String) {
    sandbox.sh(&format!("{disk}; touch -d @1000 d; everfs mount d"));
    assert_eq!(sandbox.sh("stat -c %Y d; ls -A d"), "1000\nf\n");
    assert_eq!(sandbox.logged("", "path"), ["f"]);
}
