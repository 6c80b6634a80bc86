//! Commands take what people type.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::{fixture, rstest};

/// Each of `a.rs`, `sub/b.rs` and `c.txt` holds 1 at the mark `one`, 2 at `two`, and 3 now.
#[fixture]
fn edited() -> Sandbox {
    let sandbox = recorded("mkdir sub; echo 1 | tee a.rs sub/b.rs > c.txt");
    sandbox.in_dir(
        "everfs mark one; sed -i s/1/2/ a.rs sub/b.rs c.txt; everfs mark two; sed -i s/2/3/ a.rs sub/b.rs c.txt",
    );
    sandbox
}

#[rstest]
#[case::show_then_moment("everfs show a.rs one", "1")]
#[case::moment_then_path("everfs show two a.rs", "2")]
#[case::as_in_git("everfs show one:sub/b.rs", "1")]
#[case::diff_from_a_mark("everfs diff one c.txt | grep '^[-+][0-9]'", "-1 +3")]
#[case::diff_between_marks("everfs diff one two c.txt | grep '^[-+][0-9]'", "-1 +2")]
#[case::diff_of_a_range("everfs diff one..two c.txt | grep '^[-+][0-9]'", "-1 +2")]
#[case::diff_of_paths("everfs diff --from one --stat c.txt sub | awk '/\\|/ { print $1 }'", "c.txt sub/b.rs")]
#[case::diff_of_a_glob("everfs diff two --stat '*.rs' | awk '/\\|/ { print $1 }'", "a.rs sub/b.rs")]
#[case::diff_from_before_history("everfs diff --from 3d a.rs | grep '^[-+][0-9]'", "-1 +3")]
#[case::undo_from_before_history("everfs undo --from 3d >&2; cat a.rs c.txt", "1 1")]
#[case::log_since_a_mark("everfs log two a.rs c.txt | awk '{ print $5 }'", "c.txt a.rs")]
#[case::glob_below_here("cd sub; everfs log two '*.rs' | awk '{ print $5 }'", "sub/b.rs")]
#[case::behind_a_link("ln -s sub link; everfs grep -l 1 link/", "sub/b.rs")]
#[case::from_outside("cd ..; everfs show one d/a.rs", "1")]
#[case::restore_to_a_mark("everfs restore a.rs one >&2; cat a.rs c.txt", "1 3")]
#[case::restore_all_to_a_mark("everfs restore two >&2; cat a.rs c.txt", "2 2")]
#[case::restore_a_glob("rm a.rs; everfs restore *.rs --at one >&2; cat a.rs sub/b.rs", "1 3")]
#[case::restore_a_deep_glob("everfs restore '**/*.rs' --at one >&2; cat a.rs sub/b.rs c.txt", "1 1 3")]
#[case::restore_what_a_glob_deleted("rm *.txt; everfs restore *.txt >&2; cat c.txt a.rs", "3 3")]
#[case::undo_a_glob("everfs undo --from two -- '**/*.rs' >&2; cat a.rs sub/b.rs c.txt", "2 2 3")]
#[case::undo_a_glob_unmounted(
    "cd ..; everfs unmount d; everfs -C d undo --from two -- '*.txt' >&2; cat d/[ac].*",
    "3 2"
)]
#[case::a_path_before_a_mark("echo file > one; everfs log one | awk '{ print $5 }'", "one")]
#[case::a_name_before_a_glob("echo x > '*.rs'; everfs log '*.rs' | wc -l", "1")]
#[case::a_mark_before_a_day("everfs mark monday >&2; echo 4 > a.rs; everfs show a.rs monday", "3")]
#[case::the_past_as_a_directory("cat .everfs/at/$(everfs log -n 1 | awk '{ print $1 }')^/c.txt", "2")]
fn this_is_understood(edited: Sandbox, #[case] script: &str, #[case] expected: &str) {
    assert_eq!(edited.in_dir(script).split_whitespace().collect::<Vec<_>>().join(" "), expected);
}

#[rstest]
#[case::unmatched_glob("log *.py", "no path in history matches *.py")]
#[case::broken_glob("log [a", "is no glob")]
#[case::three_moments("diff one two now", "one moment too many")]
#[case::no_such_save("show a.rs --at 99999^", "there is no save 99999")]
#[case::two_files("show a.rs c.txt", "this takes one file and one moment")]
#[case::only_a_mark("show one", "one is a moment, and names no file")]
#[case::only_a_seq("restore 4", "`everfs restore --at 4` restores everything")]
#[case::nothing_deleted("restore *.rs", "no deleted path matches *.rs")]
#[case::unambiguous_date("diff --from 24.12.2099", "is in the future")]
fn this_is_refused_with_its_cause(edited: Sandbox, #[case] command: &str, #[case] cause: &str) {
    edited.dir("d").everfs(command).fails_with(cause);
}

#[rstest]
fn times_are_read_as_people_and_programs_write_them(edited: Sandbox) {
    edited.in_dir(
        r#"git init -q ../r; git -C ../r commit -q --allow-empty -m now
        export TZ=CET-1CEST,M3.5.0,M10.5.0/3
        for time in monday noon 'an hour ago' "$(date)" "$(date -u)" "$(date -R)" "$(date '+%F %T %z')" "@$(date +%s)" \
            "$(date '+%a %b %e %r %Z %Y')" "$(git -C ../r log --format=%ad)" "$(git -C ../r log --format=%ai)"; do
            everfs diff --from "$time"
        done"#,
    );
}

#[test]
fn the_recipe_for_a_deleted_directory_takes_a_relative_path() {
    let sandbox = recorded("echo precious > notes");
    sandbox.sh("everfs unmount d; rm -rf d; everfs -C d replay d");
    assert_eq!(sandbox.read("d/notes"), "precious\n");
}

#[test]
fn a_replay_never_gives_nothing_in_silence() {
    let sandbox = recorded("mkdir sub; echo precious | tee notes > sub/more");
    sandbox.in_dir("rm -rf *");
    assert_output!(sandbox.everfs("-C d replay ../empty").remarks(), @"warning: the directory was empty at 7, because everything in it had been deleted; --at 4 is the moment before that");
    sandbox.sh("everfs unmount d; rmdir d");
    assert!(sandbox.everfs("-C d replay d").remarks().ends_with("so this is the moment before that, 4\n"));
    assert_eq!(sandbox.sh("cat d/notes d/sub/more"), "precious\nprecious\n");
}

#[test]
fn a_restore_says_what_a_rename_has_to_do_with_it() {
    let sandbox = recorded("echo v1 > f");
    sandbox.in_dir("everfs mark good; echo v2 > f; mv f g");
    sandbox.everfs("-C d restore g").fails_with("g has not changed since it got that name, and was f before");
    assert!(sandbox.everfs("-C d restore g good --dry-run").remarks().contains("it was called f; restore that too"));
    assert!(!sandbox.everfs("-C d restore g f good").remarks().contains("warning"));
    assert_eq!(sandbox.in_dir("ls; cat f"), "f\nv1\n");
}

#[test]
fn a_restore_names_the_file_that_has_taken_the_place_of_a_directory() {
    let sandbox = recorded("mkdir k; echo inner > k/i");
    sandbox.in_dir("everfs mark good; rm -r k; echo file > k");
    sandbox.everfs("-C d restore k/i good").fails_with("k/i cannot come back, because k is now a file");
}
