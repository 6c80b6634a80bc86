//! What counts as undone, when an undo is repeated, finds nothing, or is itself taken back.

use everfs_testkit::Outcome;
use everfs_testkit::fixtures::recorded;
use rstest::rstest;

#[rstest]
fn what_was_stashed_during_an_undo_is_undone_when_it_is_back(#[values("-u", "")] untracked: &str) {
    let sandbox = recorded("git init -q; seq 3 > f; git add f; git commit -qm first");
    sandbox.in_dir(&format!(
        "everfs run -- sh -c 'echo bad >> f; echo bad > new'; git stash -q {untracked}; everfs undo; git stash pop -q"
    ));
    assert_eq!(sandbox.in_dir("everfs undo 1 >&2; ls; xargs < f"), "f\n1 2 3\n");
    assert!(sandbox.dir("d").everfs("undo 1").remarks().starts_with("run 1 is undone already"));
    assert_eq!(sandbox.in_dir("everfs redo >&2; cat f new | xargs"), "1 2 3 bad bad\n");
}

#[rstest]
fn redo_passes_over_a_repeated_undo(#[values("--from m", "--from m --process sed")] changes: &str) {
    let sandbox = recorded("seq 3 > f");
    sandbox.in_dir(&format!("everfs mark m; sed -i s/2/X/ f; everfs undo {changes}; everfs undo {changes}"));
    assert_eq!(sandbox.in_dir("xargs < f; everfs redo >&2; xargs < f"), "1 2 3\n1 X 3\n");
}

#[rstest]
#[case::run("everfs run -- everfs undo 1; everfs undo 2")]
#[case::inner_run("everfs run -- everfs run -- everfs undo 1; everfs undo 2")]
#[case::stretch("everfs mark m; everfs undo 1; everfs undo --from m")]
fn a_run_stands_again_when_its_undo_is_undone(#[case] script: &str) {
    let sandbox = recorded("seq 3 > f");
    let is_undone = || sandbox.dir("d").everfs("undo --list --json").json()[0]["undone"] == true;
    sandbox.in_dir(&format!("everfs run -- sed -i s/2/X/ f; {script}"));
    assert!(!is_undone());
    assert_eq!(sandbox.in_dir("xargs < f; everfs redo >&2; xargs < f"), "1 X 3\n1 2 3\n");
    assert!(is_undone());
    assert_eq!(sandbox.in_dir("everfs redo 1 >&2; xargs < f; everfs undo 1 >&2; xargs < f"), "1 X 3\n1 2 3\n");
}

#[test]
fn an_undo_that_a_busy_writer_always_overtakes_advises_no_restore() {
    let sandbox = recorded("seq 30 > log");
    let said = sandbox.in_dir(
        "everfs run -- sh -c 'printf X | dd of=log conv=notrunc status=none' >&2
         (until [ -e ../stop ]; do echo more; sleep 0.002; done >> log) &
         everfs undo 2>&1 || true; touch ../stop; wait",
    );
    // The undo may also get in between two lines.
    let is_undone = sandbox.read("d/log").starts_with("1\n");
    assert_eq!(said.contains("takes this back"), is_undone, "{said}");
    assert_eq!(said.contains("hint: nothing was changed"), !is_undone, "{said}");
}
