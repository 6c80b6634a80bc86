//! What is left when fanotify, or any watch, is not to be had.

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::sandbox;
use rstest::rstest;

use crate::kit::Covered;

/// The limits are those of a user namespace of the test's own, so they touch nothing else.
#[rstest]
#[case::no_fanotify("max_fanotify_groups", "inotify", "the limit fs.fanotify.max_user_groups is reached")]
#[case::few_marks("max_fanotify_marks", "inotify", "the limit fs.fanotify.max_user_marks is reached")]
#[case::few_of_both(
    "max_fanotify_marks max_inotify_watches",
    "none",
    "the limit fs.fanotify.max_user_marks is reached; the limit fs.inotify.max_user_watches is reached"
)]
fn a_limit_is_named_and_loses_nothing(
    sandbox: Sandbox,
    #[case] limits: &str,
    #[case] watch: &str,
    #[case] reason: &str,
) {
    sandbox.write(
        "inside.sh",
        format!(
            r#"for limit in {limits}; do
                case $limit in *groups) echo 0 ;; *) echo 3 ;; esac > /proc/sys/user/$limit
            done
            mkdir d; everfs mount d --mountpoint m >&2; trap 'everfs unmount m >&2' EXIT
            mkdir m/1 m/2 m/3 m/4 m/5; for dir in 1 5; do echo $dir > d/$dir/f; done
            everfs -C m mark m >&2; cat m/.everfs/at/m/*/f
            everfs status m | sed -n 's/^watch[a-z_]* *//p'"#
        ),
    );
    assert_eq!(sandbox.sh("unshare -Urm bash -eu inside.sh"), format!("1\n5\n{watch}\n{reason}\n"));
}

#[test]
fn without_a_watch_a_mark_scans() {
    let dir = Covered::mounted("none", "mkdir sub; echo old > sub/f");
    dir.in_dir("cat sub/f");
    dir.beneath("echo newer > sub/f");
    assert_eq!(dir.in_dir("everfs mark m >&2; everfs show sub/f; cat sub/f"), "newer\nnewer\n");
    assert_eq!(dir.status("d")["watch_reason"], "EVERFS_WATCH is none");
}

#[rstest]
fn an_overflowed_queue_loses_no_final_state(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "mkdir sub; echo old | tee sub/edited sub/gone");
    dir.in_dir("cat sub/*");
    let daemon = dir.pid("d");
    dir.beneath(&format!(
        r#"kill -STOP {daemon}; trap 'kill -CONT {daemon}' EXIT
        python3 -c 'import os, sys
for n in range(int(sys.argv[1]) + 100): os.symlink("x", f"n{{n}}"); os.unlink(f"n{{n}}")' \
            $(cat /proc/sys/fs/{watch}/max_queued_events)
        echo new > sub/edited; rm sub/gone; mkdir sub/made; echo new > sub/made/f"#
    ));
    dir.await_recorded("sub/edited", "new\n");
    dir.await_recorded("sub/made/f", "new\n");
    dir.await_unrecorded("sub/gone");
    dir.await_shown("grep new sub/edited; test ! -e sub/gone");
    dir.beneath("echo later > sub/made/f");
    dir.await_recorded("sub/made/f", "later\n");
}
