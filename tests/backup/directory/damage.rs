//! Damage to the backup, and to the store.

use everfs_testkit::{Outcome, Sandbox, assert_output, assert_same};
use rstest::rstest;

use crate::common::recovered;
use crate::kit::{backed_up, flip_a_byte, objects};

/// A full manifest with its data, and two manifests after it.
fn with_saves() -> Sandbox {
    let sandbox = backed_up("seq 20000 > numbers");
    sandbox.in_dir("for save in 1 2; do seq $save 3 30000 > numbers; everfs mark m$save; everfs backup --wait; done");
    sandbox
}

#[rstest]
#[case::deleted(|sandbox: &Sandbox, file: &str| drop(sandbox.sh(&format!("rm {file}"))), "is missing")]
#[case::body(|sandbox: &Sandbox, file: &str| flip_a_byte(sandbox, file, |length| length - 20), "has been altered")]
#[case::cut(|sandbox: &Sandbox, file: &str| drop(sandbox.sh(&format!("truncate -s -1 {file}"))), "has been altered")]
#[case::other_key(
    |sandbox: &Sandbox, file: &str| drop(sandbox.sh(&format!("rm {file}; echo x | age -r $(age-keygen | age-keygen -y) > {file}"))),
    "has been altered"
)]
#[case::swapped(
    |sandbox: &Sandbox, file: &str| drop(sandbox.sh(&format!("cp $(ls $(dirname {file})/*.age | grep -v {file} | tail -1) {file}"))),
    "has been altered"
)]
fn harm_to_any_object_is_named_and_mended(#[case] harm: fn(&Sandbox, &str), #[case] verdict: &str) {
    let sandbox = with_saves();
    let store = sandbox.store();
    sandbox.sh(&format!("everfs unmount d; cp -a disk sound; cp -a {store}/backup notes"));
    let names = [objects(&sandbox, "data"), objects(&sandbox, "manifests")].concat();
    assert!(names.len() >= 5, "{names:?}");
    for (turn, name) in names.iter().enumerate() {
        sandbox.sh(&format!(
            "rm -rf disk {store}/backup data/everfs/*.recovering; cp -a sound disk; cp -a notes {store}/backup"
        ));
        harm(&sandbox, &format!("disk/{name}"));
        let said = format!("is damaged: {name} {verdict}");
        sandbox.everfs("recover ./disk r --key-file key").fails_with(&said);
        assert!(!sandbox.path("r").exists());
        sandbox.everfs("backup ./disk --key-file key --check").fails_with(&said);
        sandbox.everfs("-C d backup --check").fails_with(&said);
        sandbox.everfs("-C d backup --repair --check").succeeds();
        assert_same(&recovered(&sandbox, "./disk", &format!("r{turn}")), &sandbox.tree("d"), name);
    }
}

#[test]
fn the_state_before_a_damaged_manifest_can_be_had() {
    let sandbox = with_saves();
    let newest = objects(&sandbox, "manifests").pop().unwrap();
    sandbox.sh(&format!("everfs unmount d; rm disk/{newest}"));
    let said = sandbox.everfs("recover ./disk r --key-file key").fails();
    let number = said.split("--manifest ").nth(1).unwrap().split('`').next().unwrap();
    let reply = sandbox.everfs(&format!("recover ./disk r --key-file key --json --manifest {number}")).json().remove(0);
    assert_eq!(reply["backs_up"], false);
    sandbox.sh(&format!("everfs -C d replay ../then --at {}; cmp then/numbers r/numbers", reply["seq"]));
}

#[test]
fn a_backup_that_is_gone_starts_anew_only_when_told() {
    let sandbox = with_saves();
    sandbox.sh("rm -r disk/*");
    assert_output!(sandbox.everfs("-C d backup --wait").fails(), @"
    error: the backup at file://[SANDBOX]/disk is gone
    hint: if its disk is not attached, attach it; else `everfs backup URL` starts it anew
    ");
    sandbox.everfs("-C d backup ../disk --wait --check").succeeds();
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[rstest]
#[case::a_chunk("printf XXXX | dd of=packs/00000000 bs=1 seek=5000 conv=notrunc status=none")]
#[case::a_record("printf XXXX | dd of=journal-0/00000000 bs=1 seek=30 conv=notrunc status=none")]
#[case::the_packs("rm -r packs")]
#[case::the_end_of_the_journal("truncate -s 20 journal-0/00000000")]
#[case::the_journal("rm -r journal-0")]
fn the_store_is_mended_from_the_backup(#[case] harm: &str, #[values("mounted", "unmounted")] state: &str) {
    let sandbox = with_saves();
    let store = sandbox.store();
    let log = sandbox.everfs("-C d log --json").succeeds();
    if state == "unmounted" {
        sandbox.everfs("unmount d").succeeds();
    }
    sandbox.in_dir("everfs sync");
    sandbox.dir(&store).sh(harm);
    sandbox.everfs("-C d verify").fails();
    let repaired = sandbox.everfs("-C d verify --repair").succeeds();
    assert!(repaired.contains(" from the backup\n"), "{repaired}");
    sandbox.in_dir("everfs verify; everfs show numbers --at m1 | cmp - <(seq 1 3 30000); everfs backup --wait --check");
    assert_eq!(sandbox.everfs("-C d log --json").succeeds(), log);
}

#[test]
fn a_repair_waits_for_a_backup_that_is_out_of_reach() {
    let sandbox = with_saves();
    let pack = format!("{}/packs/00000000", sandbox.store());
    flip_a_byte(&sandbox, &pack, |_| 5000);
    sandbox.sh("mv disk away");
    assert_output!(sandbox.everfs("-C d verify --repair").fails(), @"
    error: the store is damaged, and its backup is needed to mend it: there is no backup at file://[SANDBOX]/disk
    hint: check the path, and attach its disk; if the backup is lost, `everfs backup URL` starts it anew. After `everfs backup --off`, the repair does without the backup
    ");
    sandbox.sh("mv away disk; everfs -C d verify --repair; everfs -C d show numbers --at 2 | cmp - <(seq 20000)");
}

#[test]
fn damage_in_the_store_is_not_sent() {
    let sandbox = with_saves();
    let pack = format!("{}/packs/00000000", sandbox.store());
    let tree = sandbox.tree("d");
    sandbox.sh("mv disk away; seq 7 50000 > d/more; everfs unmount d; mv away disk");
    flip_a_byte(&sandbox, &pack, |length| length - 20);
    sandbox.everfs("-C d backup --wait").fails_with("the store is damaged");
    assert_same(&recovered(&sandbox, "./disk", "r"), &tree, "the backup");
    sandbox.in_dir("everfs verify --repair; everfs backup --wait --check");
    assert_same(&recovered(&sandbox, "./disk", "r2"), &sandbox.tree("d"), "the backup");
}
