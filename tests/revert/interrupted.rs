//! A revert that is killed, or has no room. The model cuts reverts short at every kind of step.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_same};
use rstest::rstest;

const FILES: &str = "mkdir src; for i in $(seq 200); do seq $i 300 > src/f$i; done";

#[rstest]
fn a_killed_undo_finishes_when_run_again(#[values("true", "everfs unmount d")] meanwhile: &str) {
    let sandbox = recorded(FILES);
    let before = sandbox.tree("d");
    sandbox.in_dir(
        "everfs run -- sh -c 'sed -i 1d src/*; mv src lib; touch junk'
         everfs undo & until grep -qsx 1 src/f1; do :; done; kill -9 $!; wait || true; test -e junk",
    );
    assert_eq!(sandbox.in_dir("ls src | wc -l"), "200\n");
    assert_eq!(sandbox.dir("d").everfs("undo --list --json").json()[0]["undone"], false);
    sandbox.sh(&format!("{meanwhile}; everfs -C d undo"));
    assert_same(&sandbox.tree("d"), &before, "after the second undo");
    assert_eq!(sandbox.in_dir("everfs redo >&2; ls; head -1 lib/f1"), "junk\nlib\n2\n");
}

#[test]
fn a_killed_restore_to_the_previous_versions_does_not_turn_back_when_run_again() {
    let sandbox = recorded(FILES);
    let before = sandbox.tree("d");
    sandbox.in_dir(
        "sed -i 1d src/*; everfs restore src/f* & until grep -qsx 1 src/f1; do :; done; kill -9 $!; wait || true
         test $(head -1 src/f200) = 201; everfs restore src/f*",
    );
    assert_same(&sandbox.tree("d"), &before, "after the second restore");
}

#[rstest]
fn with_little_room_in_the_store_a_rename_is_undone_and_a_deletion_is_refused(sandbox: Sandbox) {
    sandbox.sh("mkdir -p disk d/photos; mount -t tmpfs -o size=48M none disk; head -c 12M /dev/urandom > d/photos/raw
         cp d/photos/raw copy; everfs mount d --store disk/store; everfs sync d");
    let fill = "everfs sync; fallocate -l $(( $(df --output=avail -k ../disk | tail -1) - 6144 ))K ../disk/filler";
    sandbox.in_dir(&format!("everfs run -- mv photos pics; {fill}; everfs undo; cmp photos/raw ../copy"));
    sandbox.in_dir("everfs run -- sh -c 'rm photos/raw; touch junk'");
    sandbox.dir("d").everfs("undo").fails_with("nothing was changed, because the store's disk needs 12.00 MiB and has");
    sandbox.in_dir("test -e junk; rm ../disk/filler; everfs undo; cmp photos/raw ../copy");
}

#[rstest]
fn what_a_run_has_filled_the_disk_with_goes_first(sandbox: Sandbox) {
    sandbox.sh(
        "mkdir disk; mount -t tmpfs -o size=8M none disk; mkdir disk/d; head -c 5M /dev/urandom | tee copy > disk/d/f
         everfs mount disk/d",
    );
    sandbox
        .dir("disk/d")
        .sh("everfs run -- sh -c 'rm f; sleep 0.3; head -c 6M /dev/urandom > junk'; everfs undo; cmp f ../../copy");
    assert_eq!(sandbox.sh("ls -A disk/d"), "f\n");
}

/// Leaves the last revert as a power cut does: without its end, and from another boot.
const LOSE_THE_END: &str = r#"sed -i '$d; s/"boot":"[^"]*"/"boot":"earlier"/'"#;

#[test]
fn an_undo_whose_files_a_power_cut_has_emptied_finishes_when_run_again() {
    let sandbox = recorded("echo one > emptied; echo two > lost; echo three > edited");
    let journal = format!("{}/reverts.jsonl", sandbox.store());
    sandbox.in_dir("everfs run -- sh -c 'for f in *; do echo bad > $f; done'");
    sandbox.sh(&format!(
        "everfs unmount d; everfs -C d undo; : > d/emptied; rm d/lost; {LOSE_THE_END} '{journal}'; everfs mount d"
    ));
    sandbox.in_dir("echo since >> edited; everfs undo");
    assert_eq!(sandbox.in_dir("cat emptied lost edited"), "one\ntwo\nthree\nsince\n");
}
