//! The backup follows `prune` and `forget`.

use everfs::internals::{Pipeline, PruneCause, Store, Time};
use everfs_testkit::{Outcome, assert_output, assert_same, eventually};
use rstest::rstest;

use crate::common::{await_backup, recovered};
use crate::kit::{backed_up, objects, plain_text};

const SECRET: &str = "password-of-the-database";
const MONTH: i64 = 30 * 24 * 3600 * 1_000_000_000;

#[rstest]
fn what_is_forgotten_is_gone_from_the_backup(#[values("true", "everfs unmount d")] before: &str) {
    let sandbox = backed_up(&format!("echo {SECRET} > .env; head -c 5000000 /dev/urandom > a-large-file"));
    sandbox.in_dir(&format!("echo {SECRET} again > .env; everfs backup --wait; rm .env"));
    assert!(plain_text(&sandbox).contains(SECRET));
    let data = objects(&sandbox, "data");
    sandbox.sh(&format!("{before}; cp disk/{0} 'disk/{0}#1'; echo mine > disk/data/notes", data[0]));
    let said = sandbox.everfs("-C d forget .env --yes").remarks();
    assert!(said.contains("is gone from the backup at file://"), "{said}");
    assert!(!plain_text(&sandbox).contains(SECRET));
    assert!(objects(&sandbox, "data").iter().any(|name| data.contains(name)), "everything was sent again");
    assert_eq!(sandbox.sh("find disk -name '*#*'; cat disk/data/notes"), "mine\n");
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
    sandbox.everfs("-C r verify").succeeds();
}

#[test]
fn a_forget_that_cannot_reach_the_backup_says_so_and_gets_there_later() {
    let sandbox = backed_up(&format!("echo {SECRET} > .env"));
    sandbox.sh("rm d/.env; mv disk away");
    let said = sandbox.everfs("-C d forget .env --yes").remarks();
    assert!(said.contains("still has what was dropped"), "{said}");
    assert!(sandbox.status("d")["backup_lag"].to_string().contains("as it was before"));
    assert!(!sandbox.holds(&format!("grep -r {SECRET} data")));
    sandbox.sh("mv away disk");
    await_backup(&sandbox, "d");
    eventually("the old objects are gone", || {
        objects(&sandbox, "manifests").len() == 1 && objects(&sandbox, "data").len() <= 2
    });
    sandbox.everfs("-C d backup --wait").succeeds();
    assert!(!plain_text(&sandbox).contains(SECRET));
}

#[test]
fn a_prune_returns_the_space_of_the_backup() {
    let sandbox = backed_up("head -c 9000000 /dev/urandom > old");
    let size = || sandbox.sh("du -sb disk | cut -f1").trim().parse::<u64>().unwrap();
    assert!(size() > 9_000_000);
    sandbox.in_dir("rm old; echo new > new; everfs mark kept; everfs prune --before kept");
    assert!(size() < 100_000);
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
    assert_eq!(sandbox.everfs("-C r log --json").succeeds(), sandbox.everfs("-C d log --json").succeeds());
}

#[test]
fn automatic_pruning_waits_for_the_backup() {
    let sandbox = backed_up("");
    let store = sandbox.store();
    sandbox.sh(
        "mv disk away; for _ in {1..6}; do head -c 400000 /dev/urandom > d/file; everfs sync d; done; everfs unmount d",
    );
    let prune_in_a_month = || {
        let store = Store::open(store.as_ref()).unwrap();
        store.configure(|config| config.max_size = 1 << 20).unwrap();
        Pipeline::recover(store).unwrap().prune_at(None, PruneCause::Automatic, Time::now().as_nanos() + MONTH)
    };
    assert_output!(prune_in_a_month().unwrap_err().message, @"the store is over its limit, but the backup lacks what was recorded since [TIME], and comes first");
    sandbox.sh("mv away disk; everfs -C d backup --wait");
    assert!(prune_in_a_month().unwrap().is_rewritten());
    // Thinned history has a newer format of the store, which has to travel too.
    sandbox.everfs("-C d backup --wait").succeeds();
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
    assert_eq!(sandbox.everfs("-C r log --json").succeeds(), sandbox.everfs("-C d log --json").succeeds());
}

#[test]
fn pruning_that_cannot_wait_for_the_backup_says_so() {
    let sandbox = everfs_testkit::fixtures::sandbox();
    sandbox.sh("mkdir d small; mount -t tmpfs -o size=64m none small; everfs mount d --store small/store
         everfs -C d backup ../disk --key-file ../key --wait; mv disk away
         for _ in {1..20}; do head -c 400000 /dev/urandom > d/file; everfs sync d; done; everfs unmount d
         fallocate -l $(( $(df -B1 --output=avail small | tail -1) - 8000000 )) small/filler");
    let pipeline = Pipeline::recover(Store::open(&sandbox.path("small/store")).unwrap()).unwrap();
    assert!(pipeline.prune(None, PruneCause::Automatic).unwrap().is_rewritten());
    drop(pipeline);
    let warnings = sandbox.status("d")["warnings"].to_string();
    assert!(warnings.contains("pruning could not wait for the backup"), "{warnings}");
}

#[test]
fn a_forget_reaches_two_disks_that_take_turns_at_one_path() {
    let sandbox = backed_up(&format!("echo {SECRET} > .env"));
    sandbox.sh("mv disk first; everfs -C d backup ../disk --wait; mv disk second; mv first disk; rm d/.env");
    let said = sandbox.everfs("-C d forget .env --yes").remarks();
    assert!(said.contains("is gone from the backup") && said.contains("had the backup earlier"), "{said}");
    assert!(!plain_text(&sandbox).contains(SECRET));
    sandbox.sh("mv disk first; mv second disk; everfs -C d backup --wait");
    assert!(!plain_text(&sandbox).contains(SECRET));
    assert_same(&recovered(&sandbox, "./disk", "r"), &sandbox.tree("d"), "the backup");
}
