//! Searching every version.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

/// The path, text and presence of each row.
fn found(sandbox: &Sandbox, args: &str) -> Vec<String> {
    let rows = sandbox.everfs(&format!("-C d grep --json {args}")).json();
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    rows.iter().map(|row| format!("{}: {}: {}", text(&row["path"]), text(&row["text"]), row["present"])).collect()
}

#[rstest]
#[case::plain("src/lib.rs", ".")]
#[case::from_beside("src/lib.rs", "docs")]
#[case::odd_name("src/it's a $(name)\n\u{1b}", "src")]
#[case::dash("-n", ".")]
fn the_command_that_it_prints_brings_a_lost_line_back(#[case] path: &str, #[case] place: &str) {
    let sandbox = recorded("mkdir src docs");
    sandbox.write(format!("d/{path}"), "fn lost() {}\n");
    sandbox.in_dir("everfs mark written");
    sandbox.write(format!("d/{path}"), "fn other() {}\n");
    sandbox.sh(&format!("everfs -C d/{place} grep lost | sed -n 's/^  back with: //p' > command; . ./command"));
    assert_eq!(sandbox.read(format!("d/{path}")), "fn lost() {}\n");
}

#[test]
fn it_says_when_each_line_was_there() {
    let sandbox = recorded(r"printf 'fn kept()\nfn lost()\nfn lost_too()\n' > f; echo 'fn deleted()' > g");
    sandbox.in_dir("rm g; sed -i /lost/d f");
    assert_output!(sandbox.in_dir("everfs grep -rn fn | sed -E 's/at [0-9]+/at N/'"), @"
    f: there now, since [TIME]
          1  fn kept()
    f: gone, there from [TIME] to [TIME]
      back with: everfs restore f --at N
          2  fn lost()
          3  fn lost_too()
    g: gone, there from [TIME] to [TIME]
      back with: everfs restore g --at N
          1  fn deleted()
    ");
    assert_eq!(sandbox.in_dir("everfs grep -l fn"), "f\ng\n");
    assert_eq!(found(&sandbox, "-w lost --deleted"), ["f: fn lost(): false"]);
    assert!(sandbox.everfs("-C d grep kept --deleted").fails().starts_with("error: no line matches\n"));
}

#[test]
fn a_path_is_searched_under_its_former_names_too() {
    let sandbox = recorded("mkdir old; echo 'needle 1' > old/f; echo 'needle 2' > other");
    sandbox.in_dir("echo nothing > old/f; mv old new; mv new/f new/g");
    for path in ["new", "new/g", "new/*"] {
        assert_eq!(found(&sandbox, &format!("needle {path}")), ["old/f: needle 1: false"], "{path}");
    }
}

#[test]
fn a_scratch_file_shows_only_with_what_no_other_file_has() {
    let sandbox = recorded("echo 'work 1' > f; git init -q; echo 'work 3' > .git/note");
    sandbox.in_dir(r"cp f f~; printf 'work 1\nwork 2\n' > '#f#'; rm '#f#'");
    assert_eq!(sandbox.in_dir("everfs grep ^work | grep -o '^[^ ]*:\\|work.*'"), "f:\nwork 1\n#f#:\nwork 2\n");
    assert_eq!(found(&sandbox, "^work").len(), 4);
    assert_eq!(found(&sandbox, "^work --all").len(), 5);
    assert_eq!(found(&sandbox, "^work .git"), [".git/note: work 3: true"]);
}

#[test]
fn a_temporary_name_shows_only_if_its_file_is_not_found_under_the_next() {
    let sandbox = recorded("mkdir tmp");
    sandbox.in_dir(r#"python3 -c 'import os; print("needle", file=open("tmp/x1", "w")); os.rename("tmp/x1", "f")'"#);
    assert_eq!(sandbox.in_dir("everfs grep -l needle"), "f\n");
    assert_eq!(sandbox.in_dir("everfs grep -l needle tmp"), "tmp/x1\n");
    assert_eq!(found(&sandbox, "needle"), ["f: needle: true", "tmp/x1: needle: false"]);
}

#[test]
fn an_unmounted_and_a_pruned_history_are_searched() {
    let sandbox = recorded("echo 'needle 1' > f");
    sandbox
        .in_dir("everfs mark kept; echo 'needle 2' > f; everfs sync; echo 'needle 3' > f; everfs prune --before now");
    sandbox.everfs("unmount d").succeeds();
    assert_eq!(found(&sandbox, "needle"), ["f: needle 3: true", "f: needle 1: false"]);
    let last = &sandbox.everfs("-C d grep --json 1").json()[0]["last_seq"];
    assert_eq!(sandbox.everfs(&format!("-C d show f --at {last}")).succeeds(), "needle 1\n");
}

#[test]
fn a_damaged_version_fails_the_search_after_all_else_is_listed() {
    let sandbox = recorded("{ head -c 30000 /dev/urandom | base64; echo needle; } > large; echo needle > small");
    let store = sandbox.store();
    sandbox.everfs("unmount d").succeeds();
    sandbox.sh(&format!("printf damage | dd conv=notrunc bs=1 seek=500 of=$(ls {store}/packs/* | head -n 1)"));
    let said = sandbox.sh("everfs -C d grep -l needle 2>&1 || echo failed");
    assert!(
        said.contains("small\nerror: some versions were not searched: of 1 file") && said.ends_with("failed\n"),
        "{said}"
    );
}

#[test]
fn what_cannot_be_searched_is_named() {
    let sandbox = recorded("head -c 33M /dev/zero | tr '\\0' x > one-line; truncate -s 1T holes; echo x > f");
    assert_eq!(found(&sandbox, "x"), ["f: x: true"]);
    assert_output!(sandbox.everfs("-C d grep x").remarks(), @"warning: versions that have a line of over 32.00 MiB were not searched: of 1 file, starting with one-line");
}

#[rstest]
#[case::unclosed("lost(", "is no regular expression: unclosed group\nhint: -F searches for it as plain text")]
#[case::backreference(r"(a)\1", "backreferences are not supported")]
#[case::explosive("(((a{100}){100}){100}){100}", "is too large once its repeats are counted")]
#[case::line_break("a\nb", "has a line break")]
#[case::nested(&"(".repeat(9000), "is no regular expression")]
#[case::long(&"a".repeat(100_000), "is longer than 10000 bytes")]
fn a_bad_pattern_is_refused_before_history_is_opened(#[case] pattern: &str, #[case] cause: &str) {
    everfs_testkit::fixtures::sandbox().everfs("grep").arg(pattern).fails_with(cause);
}

#[test]
fn a_pattern_that_would_backtrack_for_ever_ends() {
    let sandbox = recorded("printf 'a%.0s' {1..5000} > f");
    sandbox.everfs("-C d grep ^(a+)+(a*)*b$").fails_with("no line matches");
}

#[rstest]
fn content_puts_no_escape_sequence_into_the_output(
    #[values("grep evil", "grep evil --json", "blame f", "blame f --json", "log -p", "log -p --json")] command: &str,
) {
    let sandbox = recorded(r"printf 'evil \e]0;title\a \xc2\x9b2J \x9b \r over\n' > f");
    let output = sandbox.everfs(&format!("-C d {command}")).output().unwrap().stdout;
    let output = String::from_utf8(output).unwrap();
    assert!(output.contains("title") && !output.contains(|c: char| c.is_control() && c != '\n'), "{output:?}");
}

#[test]
fn of_a_long_line_the_part_around_the_match_is_printed() {
    let sandbox = recorded("{ printf 'é%.0s' {1..5000}; printf needle; printf 'é%.0s' {1..5000}; } > f");
    let line = sandbox.in_dir("everfs grep needle | tail -n 1");
    assert_eq!(line, format!("      1  …{}needle{}…\n", "é".repeat(50), "é".repeat(147)));
}
