//! Stores that are deleted, replaced, copied by a snapshot, or dropped.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox};
use rstest::rstest;

use crate::{mount_btrfs, warnings};

#[rstest]
#[case::deleted("rm -rf $store")]
#[case::emptied("rm -rf $store/*")]
#[case::replaced("mv $store aside; cp -a aside $store")]
fn changes_are_refused_once_the_store_is_gone(#[case] mishap: &str) {
    let sandbox = recorded("echo only-copy > f");
    sandbox.sh(&format!("everfs sync d; sleep 2; store={}; {mishap}", sandbox.store()));
    for change in ["rm d/f", "echo x > d/f", "echo x > d/g", "mv d/f d/g"] {
        assert!(!sandbox.holds(change), "{change}");
    }
    assert!(warnings(&sandbox, "d").contains("has been deleted, moved or replaced, so changes are refused"));
    sandbox.everfs("sync d").fails_with("has been deleted, moved or replaced");
    sandbox.everfs("-C d log").fails_with("has been deleted, moved or replaced");
    sandbox.sh("everfs unmount d; everfs mount d; rm d/f");
    assert_eq!(sandbox.versions("f"), ["only-copy\n"]);
}

#[test]
fn an_older_copy_that_is_written_over_the_store_is_left_whole() {
    let sandbox = recorded("echo one > f");
    let store = sandbox.store();
    sandbox
        .sh(&format!("everfs unmount d; cp -a {store} copy; everfs mount d; echo two > d/f; everfs sync d; sleep 2"));
    // Stopped, so that no background work meets a half-copied store.
    let daemon = sandbox.pid("d");
    sandbox.sh(&format!("kill -STOP {daemon}; cp -a copy/. {store}; rm -f {store}/index*; kill -CONT {daemon}"));
    assert!(!sandbox.holds("echo refused > d/f"));
    sandbox.everfs("sync d").fails_with("has been deleted, moved or replaced");
    sandbox.sh("everfs unmount d; everfs mount d");
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);
}

#[test]
fn recording_goes_on_when_the_store_is_moved_back() {
    let sandbox = recorded("echo one > f");
    let store = sandbox.store();
    sandbox.sh(&format!("everfs sync d; mv {store} aside; sleep 0.1"));
    assert!(!sandbox.holds("echo refused > d/f"));
    sandbox.sh(&format!("mv aside {store}; echo two > d/f"));
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);
    sandbox.assert_exact();
}

#[rstest]
#[case::a_new_store("")]
#[case::a_store_that_names_no_subvolume("sed -i /subvolume/d data/everfs/*/config.json")]
fn a_snapshot_does_not_take_the_history_of_its_source(sandbox: Sandbox, #[case] ageing: &str) {
    mount_btrfs(&sandbox);
    sandbox.sh(&format!(
        "btrfs -q subvolume create disk/home; mkdir disk/home/o; echo old > disk/home/o/f
        btrfs -q subvolume snapshot -r disk/home disk/yesterday
        everfs mount disk/home/o; echo new > disk/home/o/f; everfs unmount disk/home/o
        {ageing}
        mv disk/home/o disk/home/p; everfs -C disk/home/p log; rm -r disk/home/p"
    ));
    sandbox.everfs("-C disk/yesterday/o log").fails_with("is not in a recorded directory");
    sandbox.everfs("-C disk/home/p replay disk/home/p").succeeds();
    assert_eq!(sandbox.read("disk/home/p/f"), "new\n");
}

#[rstest]
fn drop_deletes_the_history_and_leaves_the_files(sandbox: Sandbox, #[values("", "--store elsewhere")] store: &str) {
    sandbox.sh(&format!("mkdir d; echo one > d/f; everfs mount d {store}; echo two > d/f"));
    let store = sandbox.store();
    sandbox.everfs("drop d --yes").fails_with("is mounted");
    sandbox.everfs("unmount d").succeeds();
    sandbox.everfs("drop d").fails_with("add --yes");
    sandbox.sh("! echo n | script -qec 'everfs drop d' /dev/null");
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);

    let dropped = sandbox.everfs("-C d drop . --yes --json").json().remove(0);
    assert_eq!(dropped["dir"], sandbox.path("d").to_str().unwrap());
    assert_eq!(sandbox.sh(&format!("test ! -e {store}; ls data/everfs; cat d/f")), "two\n");
    sandbox.everfs("drop d --yes").fails_with("has no history");
    sandbox.everfs("mount d").succeeds();
    assert_eq!(sandbox.versions("f"), ["two\n"]);
}

#[test]
fn drop_names_the_workspaces_that_stand_on_the_history() {
    let sandbox = recorded("echo one > f");
    sandbox.sh("everfs workspace trial --from d --at now; everfs unmount d");
    sandbox.everfs("drop d --yes").fails_with("/trial stands on this history");
    sandbox.everfs("unmount trial").succeeds();
    let asked = sandbox.sh("echo y | script -qec 'everfs drop d' /dev/null");
    assert!(asked.contains("will have only their own files") && asked.contains("workspaces/trial-"), "{asked}");
    sandbox.everfs("-C d log").fails_with("is not in a recorded directory");
    sandbox.everfs("workspace trial --delete --yes").succeeds();
}

#[rstest]
fn drop_leaves_what_else_has_been_put_in_the_directory_of_the_store(sandbox: Sandbox) {
    sandbox.sh("mkdir d; everfs mount d --store disk; everfs -C d run -- touch f; everfs -C d undo; everfs unmount d
        mkdir disk/photos; echo mine | tee disk/photos/a disk/journal.txt");
    assert!(sandbox.everfs("drop d --yes").remarks().contains("disk/photos stays"));
    assert_eq!(sandbox.sh("ls -A disk; cat disk/photos/a"), "journal.txt\nphotos\nmine\n");
}
