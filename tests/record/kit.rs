//! The test kit keeps its own promises.

use std::path::Path;
use std::time::Duration;

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output, eventually};
use rstest::rstest;

fn is_alive(pid: impl std::fmt::Display) -> bool {
    // A process that has ended but is not reaped yet has no executable.
    Path::new(&format!("/proc/{pid}/exe")).exists()
}

#[rstest]
fn a_dropped_sandbox_leaves_no_daemon_mount_or_file(recorded: Sandbox) {
    let daemon = recorded.pid("d");
    let root = recorded.root().to_owned();
    assert!(is_alive(daemon));
    drop(recorded);
    assert!(!is_alive(daemon));
    assert!(!std::fs::read_to_string("/proc/self/mounts").unwrap().contains(root.to_str().unwrap()));
    assert!(!root.exists());
}

#[rstest]
fn the_watchdog_turns_a_hung_request_into_an_error(mut recorded: Sandbox) {
    recorded.sh(&format!("kill -STOP {}", recorded.pid("d")));
    recorded.set_timeout(Duration::ZERO);
    assert!(std::fs::create_dir(recorded.path("d/new")).is_err());
}

#[rstest]
fn a_script_that_outlasts_the_deadline_is_an_error(mut sandbox: Sandbox) {
    sandbox.set_timeout(Duration::from_millis(100));
    let error = sandbox.output("the nap", &mut sandbox.script("sleep 600")).unwrap_err();
    assert_output!(error.to_string(), @"the nap timed out");
}

#[rstest]
fn a_background_program_talks_until_its_input_ends(sandbox: Sandbox) {
    let echo = sandbox.spawn("exec cat");
    echo.send("hello");
    echo.await_line("hello");
    assert_eq!(echo.finish().succeeds(), "hello\n");
}

#[rstest]
fn a_dropped_background_program_takes_its_children_along(sandbox: Sandbox) {
    let parent = sandbox.spawn("sleep 600 & echo -n $! > child; echo ready; wait");
    parent.await_line("ready");
    let child = sandbox.read("child");
    assert!(is_alive(&child));
    drop(parent);
    eventually("the child has ended", || !is_alive(&child));
}
