//! The comparison lets through what may change, and nothing else.

use rstest::rstest;

use crate::common::compare::Numbers;
use crate::common::transcript::Step;

/// A line that starts with `!` is on standard error.
fn step(command: &str, output: &str) -> Step {
    let (stderr, stdout) = output.lines().map(String::from).partition(|line| line.starts_with('!'));
    Step { command: command.into(), status: 0, stdout, stderr, exchanges: Vec::new() }
}

#[rstest]
#[case::added_field("everfs log", r#"{"a":{"b":1}}"#, r#"{"c":2,"a":{"b":1,"d":3}}"#)]
#[case::added_note("everfs log", "!one", "!new\n!one")]
#[case::added_status_line("everfs -C d status", "pid 1\nseq 5", "pid 22\nnew yes\nseq 5")]
#[case::another_daemon("everfs status --json", r#"{"upgrades":0,"pid":1}"#, r#"{"upgrades":0,"pid":2}"#)]
fn this_is_the_same(#[case] command: &str, #[case] released: &str, #[case] current: &str) {
    assert!(Numbers::Compared.same_step(&step(command, released), &step(command, current)));
}

#[rstest]
#[case::lost_field(r#"{"a":1,"b":2}"#, r#"{"a":1}"#)]
#[case::another_type(r#"{"a":1}"#, r#"{"a":"1"}"#)]
#[case::shorter_list(r#"{"a":[1,2]}"#, r#"{"a":[1]}"#)]
#[case::added_line("one", "one\ntwo")]
#[case::lost_hint("!error\n!hint", "!error")]
fn this_always_differs(
    #[case] released: &str,
    #[case] current: &str,
    #[values(Numbers::Compared, Numbers::Masked)] numbers: Numbers,
) {
    assert!(!numbers.same_step(&step("everfs log", released), &step("everfs log", current)));
}

#[rstest]
#[case::seq("  9  create", " 10  create")]
#[case::pid_of_a_save(r#"{"pid":1}"#, r#"{"pid":2}"#)]
fn this_differs_only_in_numbers(#[case] released: &str, #[case] current: &str) {
    let released = step("everfs log", released);
    let current = step("everfs log", current);
    assert!(!Numbers::Compared.same_step(&released, &current));
    assert!(Numbers::Masked.same_step(&released, &current));
}
