//! No rule lets a run hide its own damage.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Sandbox, eventually};
use rstest::rstest;

use crate::{SIGNATURE, files_in_history, last_author};

const BY_PATTERN: &str = "echo src/ >> .everfsignore";
const BY_TAG: &str = "cp ../tag src/CACHEDIR.TAG";
const BY_ENVIRONMENT: &str = "touch src/pyvenv.cfg";

fn project() -> Sandbox {
    let sandbox =
        recorded("mkdir src; echo code > src/a; echo more > src/b; echo '*.log' > .everfsignore; touch a.log");
    sandbox.write("tag", SIGNATURE);
    sandbox
}

fn wait_for_restart(sandbox: &Sandbox) {
    sandbox.sh(&format!("kill -9 {}; touch d/nudge; rm d/nudge", sandbox.pid("d")));
    assert_eq!(sandbox.status("d")["restarts"], 1);
}

fn upgrade(sandbox: &Sandbox) {
    sandbox.in_dir("everfs upgrade");
}

fn checkpoint(sandbox: &Sandbox) {
    sandbox.in_dir("everfs sync");
}

#[rstest]
fn a_run_s_rule_takes_effect_when_it_has_ended(
    #[values(BY_PATTERN, BY_TAG, BY_ENVIRONMENT)] hide: &str,
    #[values(checkpoint, upgrade, wait_for_restart)] meanwhile: fn(&Sandbox),
) {
    let sandbox = project();
    let run = sandbox.dir("d").spawn(&format!("everfs run -- sh -c '{hide}; echo ready; cat; echo junk > src/a'"));
    run.await_line("ready");
    meanwhile(&sandbox);
    run.finish().success();
    assert_eq!(sandbox.logged("src/a", "process"), ["(import)", "sh", "(ignored)"]);
    assert!(!sandbox.logged("", "path").contains(&"a.log".into()));
}

#[rstest]
fn the_user_s_rule_does_not_wait_for_a_run(#[values(BY_PATTERN, BY_TAG)] hide: &str) {
    let sandbox = project();
    let run = sandbox.dir("d").spawn("everfs run -- sh -c 'echo ready; cat'");
    run.await_line("ready");
    sandbox.in_dir(&format!("{hide}; echo junk > src/a"));
    assert_eq!(sandbox.logged("src/a", "process"), ["(import)", "(ignored)"]);
    run.finish().success();
}

#[rstest]
fn an_inner_run_s_rule_waits_for_the_outer_one(#[values(BY_PATTERN, BY_TAG)] hide: &str) {
    let sandbox = project();
    sandbox.in_dir(&format!("everfs run -- sh -c \"everfs run -- sh -c '{hide}'; rm src/a\""));
    assert_eq!(last_author(&sandbox, "src/a"), "rm 1");
}

#[test]
fn a_rule_does_not_wait_for_a_run_that_was_killed() {
    let sandbox = project();
    sandbox.in_dir(&format!("everfs run -- sh -c '{BY_TAG}; kill -9 $PPID' || true; everfs sync"));
    assert_eq!(files_in_history(&sandbox), ".everfsignore src/CACHEDIR.TAG");
}

#[rstest]
#[case::as_cargo_does("mkdir new; cp ../tag new/CACHEDIR.TAG; mv new target")]
#[case::after_its_first_files("mkdir -p target/lib; touch target/lib/first; cp ../tag target/CACHEDIR.TAG")]
fn a_run_s_new_cache_is_left_out_at_once(#[case] make: &str) {
    let sandbox = project();
    sandbox.in_dir(&format!("everfs run -- sh -c '{make}; touch target/big'"));
    assert!(!sandbox.logged("", "path").contains(&"target/big".into()));
}

#[test]
fn a_new_directory_hides_nothing_old_that_was_moved_into_it() {
    let sandbox = project();
    sandbox
        .in_dir("everfs run -- sh -c 'mkdir new; mv src/a new; echo 1 >> new/a; cp ../tag new/CACHEDIR.TAG; rm new/a'");
    assert_eq!(last_author(&sandbox, "new/a"), "rm 1");
}

#[test]
fn a_rule_waits_for_the_run_s_orphans() {
    let sandbox = project();
    sandbox.in_dir(&format!(
        "mkfifo ../go ../done
         everfs run -- sh -c '{BY_TAG}; (read x < ../go; rm src/a; echo > ../done) > /dev/null 2>&1 &'
         everfs sync; echo > ../go; read < ../done"
    ));
    assert_eq!(last_author(&sandbox, "src/a"), "rm 1");
    eventually("the tag counts", || last_author(&sandbox, "src/b") == "(ignored) null");
}

#[rstest]
fn undo_takes_back_a_rule_and_restores_what_it_covers(
    #[values(BY_PATTERN, BY_TAG, BY_ENVIRONMENT)] hide: &str,
    #[values("echo junk > src/a; touch src/new", "rm src/a", "rm -r src")] damage: &str,
) {
    let sandbox = project();
    let before = sandbox.tree("d");
    sandbox.in_dir(&format!("everfs run -- sh -c '{hide}; {damage}'; everfs undo"));
    everfs_testkit::assert_same(&sandbox.tree("d"), &before, "after the undo");
}
