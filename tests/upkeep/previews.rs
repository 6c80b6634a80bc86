//! `prune` and `forget` name what they take, and ask on a terminal.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output, eventually};

/// What `everfs ARGS` prints on a terminal, where it is given `answer`.
fn on_terminal(sandbox: &Sandbox, args: &str, answer: &str) -> String {
    sandbox.in_dir(&format!("echo {answer} | script -qec 'everfs {args}' /dev/null || echo failed"))
}

#[test]
fn prune_names_the_deleted_files_and_runs_that_it_takes_and_asks_only_on_a_terminal() {
    let sandbox = recorded("echo 1 > marked");
    sandbox.in_dir("everfs mark m; everfs run -- sh -c 'echo 2 > unmarked'; rm marked unmarked; touch last");
    assert_output!(sandbox.in_dir("everfs prune --before now --dry-run | tail -n +2"), @"
    would drop the last version of the deleted file unmarked
    run 1 could no longer be undone
    would rewrite the Pijul repository; clones of it would have to be made again
    ");
    let said = on_terminal(&sandbox, "prune --before now", "n");
    assert!(said.contains("deleted file unmarked") && said.contains("error: nothing was changed"), "{said}");
    assert_eq!(sandbox.versions("unmarked"), ["2\n"]);
    assert!(on_terminal(&sandbox, "prune --before now", "y").contains("pruned history before"));
    sandbox.everfs("-C d log unmarked").fails_with("has no history");
}

#[test]
fn six_capital_m_is_neither_months_nor_minutes() {
    assert_output!(recorded("").everfs("-C d prune --before 6M").fails(), @"
    error: 6M is ambiguous: M may mean months or minutes
    hint: write 6mo or 6m
    ");
}

#[test]
fn forget_names_other_names_marks_and_workspaces() {
    let sandbox = recorded("");
    sandbox.in_dir(
        "everfs mark early; echo draft > thesis.txt; everfs mark submitted; everfs workspace ../w --from . --at submitted
         mkdir scratch; echo token > scratch/key; mv thesis.txt scratch/; rm -r scratch; everfs mark late",
    );
    assert_output!(sandbox.in_dir("everfs forget scratch --dry-run | tail -n +2"), @"
    would also erase its versions under the name thesis.txt
    would also erase it from the mark submitted
    would also erase it from the base of the workspace [SANDBOX]/w
    would rewrite the Pijul repository; clones of it would have to be made again
    ");
    assert!(on_terminal(&sandbox, "forget scratch", "n").contains("error: nothing was changed"));
    assert_eq!(sandbox.in_dir("everfs show thesis.txt --at submitted"), "draft\n");
    let said = on_terminal(&sandbox, "forget scratch", "y");
    assert!(said.contains("warning: also erased its versions under the name thesis.txt"), "{said}");
    sandbox.everfs("-C d show thesis.txt --at submitted").fails_with("did not exist");
}

#[test]
fn forget_blanks_a_secret_out_of_command_lines() {
    let sandbox = recorded("");
    let said = sandbox.in_dir(
        "everfs run -- sh -c 'echo KEY=hunter2hunter2 > .env'; everfs run -- true --token hunter2hunter2
         everfs run -- true harmless; rm .env; everfs forget .env --yes 2>&1 | grep 'also erased'",
    );
    assert_output!(said, @"
    warning: also erased its content from the command line or prompt of run 1
    warning: also erased its content from the command line or prompt of run 2
    ");
    let runs = sandbox.in_dir("everfs undo --list");
    assert!(runs.contains("echo (forgotten) > .env") && runs.contains("harmless"), "{runs}");
    assert_eq!(sandbox.sh("grep -rl hunter2 data || true"), "");
    sandbox.assert_exact();
}

#[test]
fn forget_asks_again_when_more_would_go_than_it_listed() {
    let sandbox = recorded("mkdir old; echo a > old/a; echo work > w");
    sandbox.in_dir("rm old/a");
    let forget = sandbox.spawn("script -qfec 'everfs -C d forget old' screen > /dev/null || true");
    let questions = || std::fs::read_to_string(sandbox.path("screen")).unwrap_or_default().matches("for good?").count();
    eventually("it asks", || questions() == 1);
    sandbox.in_dir("mv w old/w; rm old/w");
    forget.send("y");
    eventually("it asks again", || questions() == 2);
    forget.send("n");
    forget.finish().succeeds();
    assert_eq!(sandbox.versions("w")[0], "work\n");
}

#[test]
fn forget_calls_no_name_of_the_erased_file_a_copy() {
    let sandbox = recorded("echo real work > config");
    sandbox.in_dir("echo PASS=abcdefghi > tmp; everfs mark m; mv tmp config; rm config");
    let said = sandbox.in_dir("everfs forget tmp --dry-run");
    assert!(said.contains("under the name config") && !said.contains("would keep"), "{said}");
}
