//! What the daemon sends, and when.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output, assert_same, eventually, repeating};
use rstest::rstest;

use crate::common::{self, await_backup, recovered};
use crate::kit::{backed_up, objects};

#[test]
fn the_first_run_makes_a_key_and_says_to_keep_it() {
    let sandbox = recorded("echo one > file");
    assert!(sandbox.status("d")["backup_seq"].is_null());
    assert_output!(sandbox.in_dir("everfs backup file://$SCRATCH/disk --key-file ../keys/key 2>&1"), @"
    made the key [SANDBOX]/keys/key
    warning: keep a copy of it elsewhere, off this machine; without it, nobody can read the backup
    backing up to file://[SANDBOX]/disk; `everfs status` shows how far it is
    ");
    assert_eq!(sandbox.sh("stat -c %a keys/key"), "600\n");
    await_backup(&sandbox, "d");
    assert_output!(sandbox.in_dir("everfs backup --wait 2>&1; everfs backup --wait --json"), @r#"
    backed up to file://[SANDBOX]/disk, up to seq 2
    {"backup":"file://[SANDBOX]/disk","on":true,"backup_seq":2,"repaired":0}
    "#);
}

#[rstest]
#[case::remounted("everfs unmount d; echo offline > d/other; everfs mount d")]
#[case::upgraded("everfs upgrade d")]
#[case::restarted("kill -9 $(everfs status d --json | grep -o '\"pid\":[0-9]*' | head -1 | cut -d: -f2)")]
fn new_history_is_sent_unasked(#[case] interruption: &str) {
    let sandbox = backed_up("echo one > file");
    sandbox.sh(interruption);
    sandbox.in_dir("echo two > file");
    await_backup(&sandbox, "d");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn a_log_that_never_rests_is_sent_too() {
    use std::io::Write;
    let sandbox = backed_up(": > log");
    let before = objects(&sandbox, "manifests").len();
    let mut log = std::fs::File::options().append(true).open(sandbox.path("d/log")).unwrap();
    let append = || {
        log.write_all(b"line\n").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(20));
    };
    // Asking for the status would end the opcode.
    repeating(append, || eventually("a part is sent", || objects(&sandbox, "manifests").len() > before));
}

#[test]
fn an_unplugged_disk_only_delays_it_and_status_says_why() {
    let sandbox = backed_up("echo one > file");
    let held = sandbox.status("d")["backup_seq"].clone();
    sandbox.sh("mv disk away; echo two > d/file");
    eventually("it has failed", || !sandbox.status("d")["backup_error"].is_null());
    let status = sandbox.status("d");
    assert_eq!(status["backup_seq"], held);
    assert!(status["backup_lag"].as_str().unwrap().starts_with("lacks "), "{status}");
    assert!(status["warnings"].to_string().contains("the backup is delayed: "), "{status}");
    assert_output!(sandbox.everfs("-C d backup --wait").fails(), @"
    error: there is no backup at file://[SANDBOX]/disk
    hint: check the path, and attach its disk; if the backup is lost, `everfs backup URL` starts it anew
    ");
    let said = sandbox.everfs("unmount d").remarks();
    assert!(said.contains("warning: the backup lacks what was recorded since "), "{said}");
    sandbox.sh("test ! -e disk; everfs mount d; mv away disk");
    await_backup(&sandbox, "d");
    assert_eq!(sandbox.status("d")["backup_error"], serde_json::Value::Null);
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn without_a_daemon_the_command_does_the_work() {
    let sandbox = recorded("echo one > file");
    sandbox.sh("everfs unmount d; echo two > d/file");
    assert_output!(sandbox.everfs("-C d backup ../disk --key-file ../key").succeeds(), @"backed up to file://[SANDBOX]/disk, up to seq 3");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn off_sends_nothing_until_it_is_on_again() {
    let sandbox = backed_up("echo one > file");
    assert_output!(sandbox.everfs("-C d backup --off").succeeds(), @"stopped backing up to file://[SANDBOX]/disk; what it holds stays there");
    let before = objects(&sandbox, ".");
    sandbox.sh("echo two > d/file; everfs unmount d; everfs mount d");
    assert_eq!(objects(&sandbox, "."), before);
    assert!(sandbox.status("d")["backup"].is_null());
    sandbox.everfs("-C d backup").succeeds();
    await_backup(&sandbox, "d");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn a_save_is_one_small_object_and_many_are_gathered() {
    let sandbox = backed_up("seq 100000 > text");
    let before = objects(&sandbox, ".");
    sandbox.in_dir("sed -i s/^5000$/changed/ text; everfs backup --wait");
    let new: Vec<String> = objects(&sandbox, ".").into_iter().filter(|name| !before.contains(name)).collect();
    let bytes: u64 = new.iter().map(|name| sandbox.path("disk").join(name).metadata().unwrap().len()).sum();
    assert!(bytes < 64_000 && new.iter().all(|name| name.contains("manifests")), "{bytes} bytes in {new:?}");

    sandbox.in_dir("for save in {1..260}; do echo $save >> notes; everfs backup --wait; done");
    let left = objects(&sandbox, ".");
    assert!(left.len() < 20, "{left:?}");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn a_second_writer_is_refused_and_overwrites_nothing() {
    let sandbox = recorded("");
    let url = format!("file://{}", sandbox.path("disk").display());
    common::the_second_writer_is_refused(&sandbox, &url, || sandbox.sh("find disk -type f | sort | xargs md5sum"));
}

#[test]
fn a_writer_that_is_far_behind_is_refused_although_its_number_is_free() {
    let sandbox = backed_up("echo one > file");
    sandbox.sh("everfs recover ./disk heir --key-file key; everfs mount heir; cd heir
         echo secret > secret; everfs backup --wait; rm secret; everfs forget secret --yes");
    sandbox.in_dir("echo two > file");
    eventually("it is refused", || sandbox.status("d")["backup_error"].to_string().contains("another machine"));
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("heir"), "the backup");
}

#[test]
fn a_backup_that_was_moved_goes_on_and_two_disks_can_take_turns() {
    let sandbox = backed_up("echo one > file; echo secret > secret");
    let data = objects(&sandbox, "data");
    sandbox.in_dir("mv ../disk ../moved; echo two > file; everfs backup ../moved --wait; everfs backup ../disk --wait");
    assert!(data.iter().all(|name| sandbox.path("moved").join(name).exists()));
    sandbox.in_dir("rm secret; everfs forget secret --yes; everfs backup ../moved --wait");
    assert_same(&recovered(&sandbox, "./moved", "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn dropping_a_history_takes_the_notes_on_its_backup_and_leaves_the_backup() {
    let sandbox = everfs_testkit::fixtures::sandbox();
    sandbox.sh(
        "mkdir d; echo one > d/file; everfs mount d --store store; everfs -C d backup ../disk --key-file ../key --wait",
    );
    sandbox.sh("everfs unmount d; everfs drop d --yes; test ! -e store");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}
