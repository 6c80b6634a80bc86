//! The directory of a container: its files are copied up at their first change.

use everfs_testkit::{Outcome, assert_output};
use rstest::rstest;

use crate::{overlay, recorded_on};

/// A copy is born in a later tick of the clock than its original.
const LOWER: &str = "mkdir sub; echo old >f; echo inner >sub/g; sleep 0.05";

#[rstest]
#[case::rewritten("/bin/echo new >f", "new\n")]
#[case::appended("{ /bin/echo one; /bin/echo two; } >>f", "old\none\ntwo\n")]
#[case::after_a_chmod("exec 3>>f; chmod 600 f; echo one >&3", "old\none\n")]
#[case::after_a_rename("exec 3>>f; mv f h; echo one >&3; mv h f", "old\none\n")]
#[case::after_a_link("exec 3>>f; ln f h; echo one >&3", "old\none\n")]
#[case::from_a_directory_that_is_copied_up("cd sub; touch new; ls >../f", "g\nnew\n")]
fn a_file_of_the_lower_layer_can_be_changed(#[case] change: &str, #[case] content: &str) {
    let sandbox = recorded_on(&overlay(LOWER));
    sandbox.in_dir(change);
    assert_eq!(sandbox.read("upper/f"), content);
    assert_eq!(sandbox.versions("f")[0], "old\n");
    assert!(!sandbox.logged("", "process").contains(&"(outside)".into()));
    sandbox.assert_exact();
}

#[rstest]
#[case::first("a", "a:old a:new b:old")]
#[case::second("b", "a:old b:old b:new")]
fn a_write_to_a_link_of_the_lower_layer_goes_to_that_name(#[case] name: &str, #[case] lines: &str) {
    let sandbox = recorded_on(&overlay("echo old >a; ln a b"));
    sandbox.in_dir(&format!("ls -l; cat a b; echo new >>{name}"));
    assert_eq!(sandbox.in_dir("grep . a b | xargs").trim_end(), lines);
    sandbox.everfs("-C d sync").succeeds();
    sandbox.assert_exact();
}

#[test]
fn a_run_that_moves_a_directory_by_copying_it_is_undone() {
    let sandbox = recorded_on(&overlay(LOWER));
    sandbox.in_dir("everfs run -- sh -c 'mv sub moved; echo bad >f'; everfs undo");
    assert_output!(sandbox.in_dir("grep -r . | sort"), @r"
    f:old
    sub/g:inner
    ");
    sandbox.assert_exact();
}

#[test]
fn an_old_ignored_file_that_a_run_has_moved_stays_at_the_undo() {
    let sandbox = recorded_on(&overlay("echo secret >.everfsignore; echo key >secret; touch -d '1 day ago' secret"));
    assert_eq!(sandbox.in_dir("everfs run -- mv secret moved >&2; everfs undo >&2; cat moved"), "key\n");
}
