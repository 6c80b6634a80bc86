//! Concurrency, and a daemon that is killed.

use std::time::Duration;

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, eventually};
use rstest::rstest;
use rustix::process::Signal;

use crate::load::under_load;

const BRIEF: Duration = Duration::from_millis(20);

#[test]
fn sixteen_writers_under_moving_directories_replay_exactly() {
    let sandbox = recorded("");
    let load = under_load(&sandbox, 0, BRIEF, || std::thread::sleep(Duration::from_secs(2)));
    assert!(!load.any_call_failed);
    for (writer, lines) in load.acknowledged.iter().enumerate() {
        assert_eq!(&sandbox.sh(&format!("cat d/round0/*/inner/log{writer}")), lines);
    }
    assert!(!sandbox.logged("", "process").contains(&"(outside)".into()));
    sandbox.assert_exact();
}

#[test]
fn every_acknowledged_write_survives_a_kill() {
    let sandbox = recorded("");
    let seed = std::env::var("EVERFS_SEED").unwrap_or_default();
    for (round, byte) in blake3::hash(seed.as_bytes()).as_bytes().iter().take(6).enumerate() {
        let delay = 30 + 4 * u64::from(*byte);
        let load = under_load(&sandbox, round, BRIEF, || {
            // This puts some kills in the middle of settling and of Pijul's commits.
            let syncing = sandbox.spawn("while everfs -C d verify && stat -f d; do :; done &> /dev/null");
            std::thread::sleep(Duration::from_millis(delay));
            sandbox.kill("d");
            syncing.finish().succeeds();
        });
        // History alone must have them, before a mount has looked at the directory.
        sandbox.everfs(&format!("-C d replay ../r{round}")).succeeds();
        for (writer, lines) in load.acknowledged.iter().enumerate() {
            let replayed = sandbox.sh(&format!("find r{round}/round{round} -name log{writer} -exec cat {{}} +"));
            assert!(
                replayed.starts_with(lines),
                "round {round}, writer {writer}: {replayed:?} lacks some of {lines:?}"
            );
        }
        sandbox.everfs("mount d").succeeds();
        sandbox.assert_exact();
    }
}

#[test]
fn a_dead_mount_is_reported_and_unmount_clears_it() {
    let sandbox = recorded("echo x > f");
    sandbox.kill("d");
    assert_eq!(sandbox.try_sh("everfs list --json | grep $PWD/").json()[0]["state"], "dead");
    assert_eq!(sandbox.status("d")["mounted"], false);
    assert_eq!(sandbox.sh("everfs unmount d; cat d/f"), "x\n");
}

#[rstest]
fn sigterm_unmounts_cleanly(sandbox: Sandbox) {
    let daemon = sandbox.spawn("mkdir d; exec everfs mount d --foreground");
    eventually("it is mounted", || sandbox.holds("mountpoint -q d"));
    sandbox.sh("echo x > d/f");
    daemon.signal(Signal::TERM);
    daemon.finish().succeeds();
    assert!(!sandbox.holds("mountpoint d"));
    let status = sandbox.status("d");
    assert_eq!(status["seq"], 3);
    assert_eq!(status["pijul_seq"], 3);
}
