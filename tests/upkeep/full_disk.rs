//! Disks that are full, or about to be.

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox};
use rstest::rstest;

#[rstest]
fn a_runaway_file_never_fills_the_disk_and_keeps_its_marks_and_the_edges_of_runs(sandbox: Sandbox) {
    sandbox.sh("mkdir disk d; mount -t tmpfs -o size=64M none disk; echo first > d/notes
        everfs mount d --store disk/store; echo second > d/notes");
    sandbox.write(
        "overwrite",
        "for i in $(seq $1); do
        dd if=/dev/urandom of=state.bin bs=256K count=1 iflag=fullblock conv=notrunc status=none || exit 1
    done",
    );
    sandbox.in_dir(
        "sh ../overwrite 20; everfs mark good; cp state.bin ../marked; sh ../overwrite 20; cp state.bin ../before-run
         everfs run -- sh ../overwrite 400
         everfs undo; cmp state.bin ../before-run; everfs show state.bin --at good | cmp - ../marked",
    );
    assert!(sandbox.status("d")["warnings"].to_string().contains("recent versions of state.bin were thinned out"));
    assert!(sandbox.in_dir("everfs log state.bin").contains("(thinned out)"));
    assert_eq!(sandbox.versions("notes"), ["first\n", "second\n"]);
    sandbox.assert_exact();
}

#[rstest]
#[case::ext4("mkfs.ext4 -q -m0", "64M")]
#[case::btrfs("mkfs.btrfs -q", "160M")]
#[case::xfs("mkfs.xfs -q", "300M")]
fn forget_restore_and_rm_work_on_a_full_disk(sandbox: Sandbox, #[case] mkfs: &str, #[case] size: &str) {
    sandbox.sh(&format!(
        "truncate -s {size} image; {mkfs} image; mkdir disk; mount -o loop image disk; mkdir disk/d; cd disk/d
         echo good > notes; echo x > junk; everfs mount . --store ../store; cd ../d
         everfs mark good; echo bad > notes; echo hunter2 > secret; rm secret; everfs sync"
    ));
    let fill = "for round in 1 2 3; do
        for size in 1M 4k; do dd if=/dev/zero bs=$size >> ../filler 2> /dev/null || true; done; sync -f ..
    done";
    let dir = sandbox.dir("disk/d");
    for command in ["rm junk", "everfs restore notes --at good", "everfs forget secret --yes"] {
        dir.sh(&format!("{fill}; {command}; rm ../filler; sync -f .."));
        // A new mount takes back the reserve that the command has used.
        sandbox.sh("everfs unmount disk/d; everfs mount disk/d; everfs sync disk/d");
    }
    assert_eq!(dir.sh("cat notes; ls"), "good\nnotes\n");
    dir.everfs("log secret").fails_with("has no history");
    dir.everfs("verify").succeeds();
}

/// SQLite's shared memory is a mapped file, so on Btrfs a full disk could end the daemon with SIGBUS.
#[rstest]
fn the_index_maps_no_file_that_btrfs_would_copy_on_write(sandbox: Sandbox) {
    sandbox.sh("truncate -s 160M image; mkfs.btrfs -q image; mkdir disk d; mount -o loop image disk");
    for _ in 0..2 {
        sandbox.sh("everfs mount d --store disk/store; echo more >> d/f; everfs sync d");
        assert!(sandbox.sh("lsattr -l disk/store/index.sqlite-shm").contains("No_COW"));
        sandbox.everfs("unmount d").succeeds();
    }
}
