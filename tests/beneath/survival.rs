//! The watch outlasts a daemon, and rests with it.

use everfs_testkit::eventually;
use rstest::rstest;

use crate::kit::Covered;

#[rstest]
#[case::upgrade("everfs upgrade d")]
#[case::restart("kill -9 $(everfs status d | sed -n 's/^pid *//p')")]
fn a_new_daemon_finds_what_it_missed_and_watches_again(#[case] replace: &str) {
    let dir = Covered::mounted("fanotify", "mkdir sub node_modules; echo old | tee sub/f node_modules/f");
    dir.in_dir("cat sub/f node_modules/f");
    dir.sh(&format!("{replace}; echo meanwhile > beneath/sub/f"));
    dir.await_recorded("sub/f", "meanwhile\n");
    dir.beneath("echo later | tee sub/f node_modules/f");
    dir.await_recorded("sub/f", "later\n");
    dir.await_shown("grep later sub/f; grep later node_modules/f");
    assert_eq!(dir.status("d")["watch"], "fanotify");
}

#[rstest]
fn the_watch_sleeps_while_nothing_changes(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "");
    dir.sh("echo x > d/through; echo y > beneath/f; everfs sync d");
    let threads = format!("/proc/{}/task/*", dir.pid("d"));
    let wake_ups =
        || dir.sh(&format!("grep -lEx 'watch|follow' {threads}/comm | sed s/comm/status/ | xargs grep ctxt"));
    eventually("neither thread wakes for a second", || {
        let before = wake_ups();
        std::thread::sleep(std::time::Duration::from_secs(1));
        wake_ups() == before
    });
}
