//! Damage to the backup, and to the store.

use everfs_testkit::fixtures::recorded;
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
    hint: check the path, and attach its disk; if the backup is lost, `everfs backup URL` starts it anew. After `everfs backup --off`, this goes ahead, and a later backup needs another URL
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

#[test]
fn a_prune_mends_the_store_before_it_replaces_the_good_copy() {
    let sandbox = with_saves();
    flip_a_byte(&sandbox, &format!("{}/packs/00000000", sandbox.store()), |length| length - 2000);
    sandbox.sh("mv disk away");
    sandbox.everfs("-C d prune --before m1").fails_with("its backup is needed to mend it");
    sandbox.sh("mv away disk; everfs -C d prune --before m1; everfs -C d verify");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn what_does_not_need_a_lost_object_can_be_had() {
    let sandbox = backed_up("seq 9999 > a; head -c 12000000 /dev/urandom > large; ln large twin; echo small > z");
    let manifest = objects(&sandbox, "manifests").pop().unwrap();
    sandbox.sh(&format!(
        r#"everfs unmount d
           rm disk/$(age -d -i key disk/{manifest} | zstd -d | jq -r '.parts[] | select(.file == "packs/00000001") | .object')"#
    ));
    sandbox.everfs("recover ./disk r --key-file key").fails_with("--partial gives the files that do not need it");
    let outcome = sandbox.try_sh("everfs recover ./disk r --key-file key --partial 2>&1").code(1);
    assert_output!(String::from_utf8_lossy(&outcome.get_output().stdout), @"
    lost      large
    lost      twin
    recovered 2 paths into [SANDBOX]/r, as at seq 5
    history reaches seq 5, and was last backed up at [TIME]
    `everfs mount` goes on recording, without a backup until you run `everfs backup`
    error: the recovery is partial, with 2 files left out and 1 object of the backup unreadable
    hint: `everfs verify --repair` there lists the versions that are lost; earlier ones may be whole
    ");
    assert_eq!(sandbox.sh("cmp r/a d/a; cmp r/z d/z; ls -A r"), "a\nz\n");
    sandbox.sh("everfs mount r; echo more > r/z");
    assert!(sandbox.status("r")["backup"].is_null());
    sandbox.everfs("-C r verify --repair").fails_with("large");
    sandbox.everfs("-C r backup ../elsewhere --wait").succeeds();
    assert_same(&recovered(&sandbox, "./elsewhere", "r2"), &sandbox.tree("r"), "the new backup");
}

/// The copy is from before the backup was set, so the notes on that stay as they are.
#[rstest]
#[case::shorter("true")]
#[case::longer("for save in {1..40}; do echo $save > d/other$save; done")]
fn an_older_copy_of_the_store_replaces_nothing_and_is_not_overwritten(#[case] meanwhile: &str) {
    let sandbox = recorded("echo one > file");
    let store = sandbox.store();
    sandbox.sh(&format!("everfs unmount d; cp -a {store} old; everfs mount d; echo two > d/file"));
    sandbox.sh("everfs -C d backup ../disk --key-file ../key --wait; everfs unmount d");
    let tree = sandbox.tree("d");
    sandbox.sh(&format!(
        "mv {store}/backup notes; rm -r {store}; mv old {store}; {meanwhile}
         everfs -C d {}; mv notes {store}/backup",
        if meanwhile == "true" { "log" } else { "sync" }
    ));
    let log = sandbox.everfs("-C d log --json").succeeds();
    assert_ne!(sandbox.status("d")["backup_lag"].is_null(), sandbox.status("d")["backup_error"].is_null());
    if meanwhile != "true" {
        assert!(!sandbox.everfs("-C d verify --repair").succeeds().contains("mended"));
        assert_eq!(sandbox.everfs("-C d log --json").succeeds(), log);
    }
    sandbox.everfs("-C d backup --wait").fails_with("it has history that this store lacks");
    sandbox.everfs("-C d prune --before now").succeeds();
    assert_same(&recovered(&sandbox, "./disk", "r"), &tree, "the backup");
}

#[test]
fn a_store_that_is_replaced_under_its_mount_is_not_sent() {
    let sandbox = backed_up("echo one > file");
    let store = sandbox.store();
    sandbox.sh(&format!("cp -a {store} old; echo two > d/file; everfs -C d backup --wait"));
    let before = objects(&sandbox, ".");
    sandbox.sh(&format!("mv {store} real; mv old {store}"));
    for args in ["--wait", "../elsewhere", "--off"] {
        sandbox.everfs(&format!("-C d backup {args}")).fails_with("has been deleted, moved or replaced");
    }
    assert_eq!(objects(&sandbox, "."), before);
    sandbox.sh(&format!("rm -r {store}; mv real {store}; echo three > d/file; everfs -C d backup --wait"));
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[rstest]
fn a_paused_backup_keeps_what_the_store_has_lost(#[values("attached", "away")] disk: &str) {
    let sandbox = backed_up("head -c 200000 /dev/urandom > old");
    sandbox.sh("cp d/old want; everfs -C d mark keep; rm d/old; everfs -C d backup --wait; everfs -C d backup --off");
    flip_a_byte(&sandbox, &format!("{}/packs/00000000", sandbox.store()), |_| 100_000);
    if disk == "attached" {
        sandbox.in_dir("everfs verify --repair; everfs show old --at keep | cmp - ../want; everfs backup --wait");
    } else {
        sandbox.sh("mv disk away");
        sandbox.everfs("-C d verify --repair").fails_with("the backup, which is off, may have what is damaged");
        sandbox.sh("mv away disk");
        sandbox.everfs("-C d backup --wait").fails_with("content that this store has given up");
        sandbox.everfs("-C d backup ../other --wait").succeeds();
    }
    sandbox.sh("everfs recover ./disk r --key-file key --at keep; cmp want r/old");
}

#[test]
fn a_partial_recovery_is_made_whole_when_the_object_is_back() {
    let sandbox = backed_up("head -c 300000 /dev/urandom > large");
    sandbox.sh("everfs -C d mark keep; everfs unmount d; object=$(ls -S disk/data/*.age | sed -n 1p); mv $object aside
         everfs recover ./disk r --key-file key --partial && exit 1; mv aside $object
         everfs -C r verify --repair; everfs -C r backup --wait
         everfs recover ./disk r2 --key-file key --at keep; cmp d/large r2/large");
}

#[test]
fn what_a_check_has_found_shows_until_a_wait_has_mended_it() {
    let sandbox = backed_up("seq 20000 > numbers");
    sandbox.sh("truncate -s 0 disk/data/*.age");
    sandbox.everfs("-C d backup --check").fails();
    assert!(sandbox.status("d")["backup_error"].to_string().contains("damaged"));
    assert_eq!(sandbox.everfs("-C d backup --wait --json").json()[0]["repaired"], 2);
    assert!(sandbox.status("d")["backup_error"].is_null());
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn a_store_without_its_head_is_pointed_to_the_backup() {
    let sandbox = backed_up("echo one > file");
    sandbox.sh(&format!("everfs unmount d; rm {}/head", sandbox.store()));
    sandbox.everfs("-C d verify --repair").fails_with("`everfs recover file://");
}
