//! Which save wrote each line.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output};
use rstest::rstest;

#[test]
fn lines_are_followed_through_edits_renames_and_other_line_endings() {
    let sandbox = recorded("seq 4 > f");
    sandbox.in_dir(
        r"everfs mark old; everfs run -- sed -i '1d; s/3/three/' f; mv f g; echo 5 >> g; chmod +x g
          sed 's/$/\r/; 1i zero' g | iconv -t UTF-16 > ../wide; cp ../wide g",
    );
    assert_output!(sandbox.in_dir("everfs blame g | sed -E 's/^ *[0-9]+  //'"), @"
    [TIME]  cp          1  zero
    [TIME]  (import)    2  2
    [TIME]  sed, run 1  3  three
    [TIME]  (import)    4  4
    [TIME]  bash        5  5
    ");
    let line = &sandbox.everfs("-C d blame g --json").json()[2];
    assert_eq!([&line["line"], &line["run"]], [3, 1]);
    assert_eq!([&line["text"], &line["process"]], ["three", "sed"]);
    let save = &sandbox.saves("--run 1")[0];
    assert_eq!([&line["seq"], &line["time"]], [&save["seq"], &save["time"]]);
    assert_eq!(sandbox.in_dir("everfs blame f --at old | grep -c import"), "4\n");
}

#[test]
fn after_pruning_it_warns_that_lines_may_be_older() {
    let sandbox = recorded("seq 2 > f");
    sandbox.in_dir("sed -i s/1/one/ f; everfs prune --before now; sed -i s/2/two/ f");
    assert_eq!(sandbox.everfs("-C d blame f --json").json().len(), 2);
    assert!(sandbox.everfs("-C d blame f").remarks().contains("may be older than its save says"));
}

#[rstest]
#[case::directory("dir", "dir is a directory")]
#[case::binary("binary", "binary is binary")]
#[case::symlink("link", "link is a symlink")]
#[case::deleted("gone", "it was deleted or renamed at")]
fn what_has_no_lines_is_refused(#[case] path: &str, #[case] cause: &str) {
    let sandbox = recorded(r"mkdir dir; printf 'a\0' > binary; ln -s dir link; echo x > gone");
    sandbox.in_dir("rm gone");
    sandbox.everfs("-C d blame").arg(path).fails_with(cause);
}
