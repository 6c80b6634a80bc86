//! Choosing saves, and folding them.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output, assert_same};

use crate::{listed, newest};

const TREE: &str = "mkdir -p src/deep; for i in $(seq 10); do echo $i | tee src/f$i > src/deep/g$i; done; echo x > top";

#[test]
fn a_burst_is_one_line_and_the_moment_before_it_has_everything() {
    let sandbox = recorded(TREE);
    let whole = sandbox.tree("d");
    sandbox.in_dir("cp -r src copy; everfs mark copied; rm -rf copy; everfs mark m; rm -rf src");
    assert_output!(listed(&sandbox, ""), @"
    delete    src/ (22 changes after N)  [rm]
    mark      m
    delete    copy/ (22 changes after N)  [rm]
    mark      copied
    create    copy/ (22 changes after N)  [cp]
    create    ./ (23 changes after N)  [(import)]
    ");
    assert_eq!(sandbox.logged("", "seq").len(), 3 * 22 + 23);
    assert_eq!(listed(&sandbox, "--all").lines().count(), 3 * 22 + 23 + 2);
    assert_eq!(listed(&sandbox, "--deleted src").lines().count(), 20);
    assert_eq!(sandbox.in_dir("everfs diff --stat | wc -l"), "21\n");
    let seq = newest(&sandbox, "");
    let warning = sandbox.everfs(&format!("-C d undo --save {seq} --dry-run")).remarks();
    assert!(warning.contains("is only the last of 22 changes; `everfs undo --from"), "{warning}");
    sandbox.in_dir(&format!("everfs restore --at {seq}^"));
    assert_same(&sandbox.tree("d"), &whole, "before the burst");
}

#[test]
fn the_moment_before_a_burst_is_never_more_than_one_version_back() {
    let sandbox = recorded("");
    sandbox.in_dir("echo 1 > f; for i in $(seq 12); do echo $i > other$i; done; echo 2 > f");
    assert_eq!(sandbox.in_dir(&format!("everfs show f {}^", newest(&sandbox, "f"))), "1\n");
}

#[test]
fn many_saves_of_one_file_are_no_burst() {
    let sandbox = recorded("");
    sandbox.in_dir("for i in $(seq 70); do echo $i > f; done");
    assert!(listed(&sandbox, "").lines().count() >= 70);
}

#[test]
fn the_limit_counts_what_is_printed() {
    let sandbox = recorded(TREE);
    sandbox.in_dir("for i in 1 2 3 4 5 6; do echo $i > f$i; done; everfs mark m; git init -q; touch .f.swp; rm -r src");
    for limit in 0..=10 {
        assert_eq!(listed(&sandbox, &format!("-n {limit}")).lines().count(), limit);
        assert_eq!(sandbox.saves(&format!("-n {limit}")).len(), limit);
    }
}

#[test]
fn saves_are_chosen_by_time_program_and_run() {
    let sandbox = recorded("echo 1 > a; echo 1 > b");
    sandbox.in_dir(
        "everfs mark early; sed -i s/1/2/ a; everfs mark late
         everfs run -- sh -c 'sed -i s/1/2/ b; everfs run -- touch inner'; everfs run -- rm a",
    );
    assert_eq!(sandbox.logged("--since early --until late", "path"), ["a"]);
    assert_eq!(sandbox.logged("--process sed", "path"), ["a", "b"]);
    assert_eq!(sandbox.logged("--run 1", "path"), ["b", "inner"]);
    assert_eq!(sandbox.logged("--since 10y --until 2999-01-01", "path").len(), 6);
    assert_eq!(sandbox.everfs("-C d log --process nobody").remarks(), "note: no saves to list\n");
    sandbox.everfs("-C d log --run 9").fails_with("there is no run 9");
    sandbox.everfs("-C d log --since late --until early").fails_with("is before the start");
}

#[test]
fn the_saves_that_add_or_remove_a_text_are_found_with_their_patches() {
    let sandbox = recorded("echo start > f");
    sandbox.in_dir(
        r"echo 'fn lost()' >> f; sed -i s/start/begin/ f; mv f g; sed -i /lost/d g
          printf 'fn lost()\r\n' | iconv -t UTF-16 | dd of=wide; rm wide",
    );
    assert_output!(listed(&sandbox, "-S 'lost()'"), @"
    delete    wide  [rm]
    create    wide  [dd]
    modify    g  [sed]
    modify    f  [bash]
    ");
    assert_eq!(sandbox.in_dir("everfs log -p -S 'lost()' g | grep '^[-+]f'"), "-fn lost()\n+fn lost()\n");
}

#[test]
fn a_file_that_was_replaced_and_then_renamed_is_not_deleted() {
    let sandbox = recorded("echo old > f; echo new > ../new");
    sandbox.in_dir("install ../new f; mv f g");
    assert_eq!(listed(&sandbox, "--deleted"), "");
}

#[test]
fn the_renames_that_gave_a_path_or_took_it_are_listed() {
    let sandbox = recorded("mkdir src; echo v1 > src/a; echo 1 > b");
    sandbox.in_dir("echo v2 > src/a; mv src lib; mv b c; touch b");
    assert_output!(listed(&sandbox, "--all lib/a") + &listed(&sandbox, "--all b"), @"
    rename    src/ -> lib/  [mv]
    modify    src/a  [bash]
    create    src/a  [(import)]
    create    b  [touch]
    rename    b -> c  [mv]
    create    b  [(import)]
    ");
    assert_eq!(sandbox.logged("lib/a", "kind"), ["create", "modify"]);
    let hint = sandbox.everfs("-C d show src/a").fails();
    let last = hint.split_whitespace().last().unwrap();
    assert_eq!(sandbox.in_dir(&format!("everfs show src/a {last}; everfs diff src/a | tail -n 1")), "v2\n-v2\n");
}

#[test]
fn a_run_keeps_its_save_when_someone_else_moves_the_file_over_another() {
    let sandbox = recorded("echo old > final");
    sandbox.in_dir("everfs run -- sh -c 'echo precious > draft'; mv draft final");
    assert_eq!(sandbox.logged("--run 1", "path"), ["draft"]);
    assert_eq!(sandbox.everfs("-C d blame final --json").json()[0]["run"], 1);
}

#[test]
fn a_scratch_file_is_mentioned_only_if_it_would_be_listed() {
    let sandbox = recorded("echo words > '#report#'");
    sandbox.in_dir("rm *");
    assert_eq!(sandbox.everfs("-C d log -S absent").remarks(), "note: no saves to list\n");
    assert!(sandbox.everfs("-C d log *report*").remarks().contains("2 saves of editors' scratch files"));
    assert_eq!(listed(&sandbox, "--all '*report*'").lines().count(), 2);
    assert_eq!(sandbox.in_dir("everfs grep -l words '*report*'"), "#report#\n");
}

#[test]
fn a_bare_diff_looks_past_directories_or_says_that_it_has_nothing() {
    let sandbox = recorded("mkdir old; echo 1 | tee old/a old/b > c");
    sandbox.in_dir("rm c; rm -r old; mkdir new");
    assert_eq!(sandbox.in_dir("everfs diff --stat | head -n -1"), " old/a | +0 -1\n old/b | +0 -1\n");
    sandbox.in_dir("rmdir new");
    assert_eq!(sandbox.everfs("-C d diff").remarks(), "note: no differences to show\n");
}
