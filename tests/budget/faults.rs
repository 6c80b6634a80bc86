//! Whatever happens to Pijul, commands return and the mount goes on.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Background, Outcome, Sandbox, eventually};
use rstest::rstest;

use crate::{mount_btrfs, warnings};

/// Takes the database's locks as a reader does, which keeps the worker waiting.
fn lock_out_the_worker(sandbox: &Sandbox) -> Background<'_> {
    let pristine = format!("{}/pijul/.pijul/pristine", sandbox.store());
    let reader = sandbox.spawn(&format!(
        "everfs sync d; exec 7< {pristine}/db.lock0 8< {pristine}/db.lock1; flock -s 7; flock -s 8; echo locked; cat"
    ));
    reader.await_line("locked");
    reader
}

fn workers(sandbox: &Sandbox, daemon: i32) -> String {
    sandbox.sh(&format!("pgrep -P {daemon} -x everfs-pijul || true")).trim().into()
}

fn await_worker(sandbox: &Sandbox, daemon: i32) -> String {
    let mut worker = String::new();
    eventually("a worker runs", || {
        worker = workers(sandbox, daemon);
        !worker.is_empty()
    });
    worker
}

#[test]
fn a_pijul_log_in_a_pager_is_named_and_holds_up_no_command() {
    let sandbox = recorded("echo 0 > f");
    sandbox.everfs("sync d").succeeds();
    // A pipe that is full and unread stands for the pager.
    let reader = sandbox.spawn(&format!(
        "mkfifo pager; exec 8<> pager; head -c 65536 /dev/zero >&8; cd {}/pijul; exec pijul log >&8",
        sandbox.store()
    ));
    eventually("the reader waits", || sandbox.holds(&format!("grep -q pipe /proc/{}/task/*/wchan", reader.pid())));
    // The database keeps two versions, so the first save still has one to write.
    let said = sandbox.try_sh("for n in 1 2 3; do echo $n > d/f; everfs sync d; done").fails();
    assert!(said.contains(&format!("the Pijul repository is locked by pijul (pid {})", reader.pid())), "{said}");
    assert!(warnings(&sandbox, "d").contains("locked by pijul"));
    sandbox.everfs("-C d mark still-works").succeeds();
    sandbox.everfs("verify d").fails_with("history is sound, but Pijul could not be checked");
    let said = sandbox.everfs("unmount d").remarks();
    assert!(said.contains("history is complete, but Pijul is at least"), "{said}");
    drop(reader);
    sandbox.everfs("sync d").succeeds();
    let status = sandbox.status("d");
    assert_eq!(status["pijul_seq"], status["seq"]);
}

#[rstest]
#[case::a_fault("ABRT", "its worker was ended by SIGABRT")]
#[case::a_standstill("STOP", "worker has stopped working")]
fn a_failing_worker_is_reported_and_replaced(#[case] signal: &str, #[case] warning: &str) {
    let sandbox = recorded("echo 0 > f");
    let daemon = sandbox.pid("d");
    let reader = lock_out_the_worker(&sandbox);
    sandbox.in_dir("echo 1 > f");
    sandbox.sh(&format!("kill -{signal} {}", await_worker(&sandbox, daemon)));
    drop(reader);
    eventually("the log has the failure", || sandbox.daemon_log("d").contains(warning));
    sandbox.everfs("sync d").succeeds();
    assert_eq!(sandbox.pid("d"), daemon);
    assert_eq!(warnings(&sandbox, "d"), "[]");
    eventually("no worker is left", || workers(&sandbox, daemon).is_empty());
    sandbox.assert_exact();
}

#[test]
fn the_worker_holds_nothing_of_the_daemon_and_dies_with_it() {
    let sandbox = recorded("echo 0 > f");
    let daemon = sandbox.pid("d");
    let _reader = lock_out_the_worker(&sandbox);
    sandbox.in_dir("echo 1 > f");
    let worker = await_worker(&sandbox, daemon);
    let held = sandbox.sh(&format!("kill -STOP {worker}; readlink /proc/{worker}/fd/*"));
    for file in held.lines() {
        assert!(file == "/dev/null" || file.starts_with("socket:") || file.contains("/pijul/"), "{held}");
    }
    sandbox.kill_daemon(daemon);
    eventually("the worker has ended", || !sandbox.holds(&format!("test -e /proc/{worker}/exe")));
}

#[rstest]
fn the_worker_starts_after_an_upgrade_and_without_the_binarys_file(sandbox: Sandbox) {
    sandbox.sh("mkdir d; cp -L bin/everfs copy; ./copy mount d; echo 1 > d/f; everfs upgrade d; rm copy; echo 2 > d/f");
    sandbox.everfs("sync d").succeeds();
    let status = sandbox.status("d");
    assert_eq!(status["pijul_seq"], status["seq"]);
}

#[rstest]
fn pijul_pauses_above_a_floor_of_free_space(sandbox: Sandbox) {
    sandbox.sh("mkdir d small; mount -t tmpfs -o size=100m none small; everfs mount d --store small/store
        everfs sync d; fallocate -l $(( $(stat -f -c '%a * %S' small) - 8000000 )) small/filler; echo saved > d/f");
    sandbox.everfs("sync d").fails_with("Pijul leaves the last 10");
    assert!(warnings(&sandbox, "d").contains("Pijul is paused"));
    assert_eq!(sandbox.versions("f"), ["saved\n"]);
    sandbox.sh("rm small/filler; everfs sync d");
    assert_eq!(warnings(&sandbox, "d"), "[]");
}

#[rstest]
fn a_full_btrfs_disk_does_not_end_the_daemon(sandbox: Sandbox) {
    mount_btrfs(&sandbox);
    // The long quiet period leaves time to fill the disk before Pijul takes the save.
    sandbox.sh("mkdir d; echo one > d/f; EVERFS_QUIET_MS=4000 everfs mount d --store disk/store; everfs sync d");
    let daemon = sandbox.pid("d");
    sandbox.sh("echo two > d/f; everfs -C d log");
    eventually("Pijul has met the full disk", || {
        sandbox.sh("dd if=/dev/zero bs=64k >> disk/filler || true; sync -f disk");
        warnings(&sandbox, "d").contains("Pijul is paused")
    });
    sandbox.sh("rm disk/filler; sync -f disk; everfs sync d");
    assert_eq!(sandbox.pid("d"), daemon);
    sandbox.assert_exact();
}
