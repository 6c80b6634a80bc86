//! `run` and `undo`.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output, assert_same, eventually};
use rstest::rstest;

#[test]
fn undo_takes_back_a_git_disaster_and_keeps_the_other_process_s_edit() {
    let sandbox = recorded(
        "git init -q; mkdir src; echo .env > .gitignore; seq 20 > notes
         for i in 1 2 3 4; do echo $i > src/v$i; echo $i >> log; git add -A; git commit -qm $i; done
         echo uncommitted >> src/v1; echo staged > staged; git add staged; echo SECRET=1 > .env",
    );
    let state = "git rev-parse HEAD; git ls-files -s; cat .env src/v1 src/v4 log";
    let before = sandbox.in_dir(state);
    sandbox.in_dir(
        "mkfifo ../go ../done; (read < ../go; sed -i s/^7$/seven/ notes; echo > ../done) &
         everfs run -- sh -c 'git reset --hard HEAD~3; echo > ../go; read x < ../done; git clean -fdx; rm -rf src'
         sleep 0.02; touch log .gitignore; git status; everfs mark ruined",
    );
    let git_state = "git fsck --strict --no-dangling; git branch -v; git ls-files -s";
    let ruined = sandbox.in_dir(git_state);
    sandbox.in_dir("everfs undo; git fsck --strict; grep -q seven notes");
    assert_eq!(sandbox.in_dir(state), before);
    sandbox.dir("d").everfs("restore --at ruined").succeeds();
    assert_eq!(sandbox.in_dir(git_state), ruined);
    assert_eq!(sandbox.in_dir("git log -1 --format=%s --glob=refs/everfs/kept"), "4\n");
    sandbox.in_dir("everfs replay --at ruined ../ruined; rm -rf .git ../ruined/.git");
    assert_same(&sandbox.tree("d"), &sandbox.tree("ruined"), "after taking back the undo");
}

#[test]
fn other_lines_merge_and_a_real_conflict_changes_nothing_unless_forced() {
    let sandbox = recorded("seq 30 > merged; seq 30 > fought");
    sandbox.in_dir(
        "everfs run -- sed -i s/^3$/run/ merged fought; sed -i s/^20$/later/ merged; sed -i s/run/later/ fought",
    );
    let before = sandbox.tree("d");
    assert_output!(sandbox.everfs("-C d undo").fails(), @"
    error: nothing was changed, because later changes conflict with undoing run 1:
      fought
        the same lines were changed again, by sed (pid [PID])
    hint: --force puts these back as they were before the run; history keeps what that overwrites
    hint: --partial does the rest
    ");
    assert_same(&sandbox.tree("d"), &before, "after a conflict");
    sandbox.in_dir("everfs undo --force; seq 30 | cmp - fought; seq 30 | sed s/^20$/later/ | cmp - merged");
}

#[test]
fn an_edit_between_two_of_the_run_s_own_is_kept() {
    let sandbox = recorded("seq 30 > f");
    sandbox.in_dir(
        "mkfifo ../go ../done; (read < ../go; sed -i s/^15$/theirs/ f; echo > ../done) &
         everfs run -- sh -c 'sed -i s/^1$/run/ f; echo > ../go; read x < ../done; sed -i s/^30$/run/ f'
         everfs undo; seq 30 | sed s/^15$/theirs/ | cmp - f",
    );
}

#[test]
fn undo_follows_renames_by_either_side_and_keeps_a_directory_that_others_use() {
    let sandbox = recorded("mkdir dir; seq 30 > dir/a; seq 40 > b");
    sandbox.in_dir(
        "everfs run -- sh -c 'mv dir moved; echo run >> b; mkdir made; touch made/mine'
         echo later >> moved/a; mv b c; touch made/theirs; everfs undo
         (seq 30; echo later) | cmp - dir/a; seq 40 | cmp - c",
    );
    assert_eq!(sandbox.in_dir("find . | sort | xargs"), ". ./c ./dir ./dir/a ./made ./made/theirs\n");
}

#[test]
fn a_run_owns_descendants_that_outlive_it_and_runs_inside_it() {
    let sandbox = recorded("");
    sandbox.in_dir(
        "mkfifo ../go
         everfs run -- sh -c 'everfs run -- touch inner; setsid sh -c \"read x < ../go; touch orphan\" > /dev/null 2>&1 &'
         touch mine; echo > ../go",
    );
    eventually("the orphan has written", || sandbox.path("d/orphan").exists());
    assert_eq!(sandbox.in_dir("everfs undo >&2; ls"), "mine\n");
}

#[rstest]
fn run_mounts_the_directory_and_passes_on_output_and_status(sandbox: Sandbox) {
    sandbox.sh("mkdir d; echo keep > d/f");
    let run = sandbox.dir("d").everfs("run -- sh -c").arg("rm f; echo out; exit 7").assert();
    assert_output!(run.stdout("out\n").exits_with(7), @r#"
    recording [SANDBOX]/d
    everfs: run 1 changed 1 path; `everfs undo 1` takes it back
      delete    f
    "#);
    assert_eq!(sandbox.in_dir("everfs undo >&2; cat f"), "keep\n");
    sandbox.everfs("-C d run -- no-such-command").exits_with(127);
    sandbox.everfs("-C d run -- sh -c").arg("kill -TERM $$").exits_with(143);
    assert_output!(sandbox.everfs("-C d undo 99").fails(), @"
    error: there is no run 99
    hint: `everfs undo --list` shows the runs
    ");
}

#[test]
fn undo_follows_a_directory_that_someone_else_has_moved() {
    let sandbox = recorded("mkdir -p dir/sub; echo old > dir/sub/deleted; seq 9 > dir/edited");
    sandbox.in_dir(
        "everfs run -- sh -c 'rm -r dir/sub; echo run >> dir/edited; touch dir/made; chmod 700 dir'
         mv dir moved; sed -i s/9/later/ moved/edited; everfs undo
         (seq 8; echo later) | cmp - moved/edited; test $(stat -c %a moved) = 755",
    );
    assert_eq!(sandbox.in_dir("find . | sort | xargs"), ". ./moved ./moved/edited ./moved/sub ./moved/sub/deleted\n");
}

#[test]
fn a_file_that_was_moved_over_another_goes_back_with_its_later_edit() {
    let sandbox = recorded("seq 30 > a; seq 30 | sed s/^1$/b/ > b");
    sandbox.in_dir(
        "everfs run -- mv a b; echo later >> b; everfs undo
         (seq 30; echo later) | cmp - a; seq 30 | sed s/^1$/b/ | cmp - b",
    );
}

#[test]
fn a_dry_run_lists_what_undo_then_does() {
    let sandbox = recorded("seq 30 > a");
    sandbox.in_dir("everfs run -- mv a b; echo later >> b");
    let before = sandbox.tree("d");
    let listed = sandbox.dir("d").everfs("undo --dry-run").succeeds();
    assert_same(&sandbox.tree("d"), &before, "after a dry run");
    assert_eq!(listed, "delete    b\ncreate    a\n");
    assert_eq!(sandbox.dir("d").everfs("undo").succeeds(), listed);
}

#[test]
fn a_diff_of_two_long_unlike_texts_applies() {
    let sandbox = recorded("seq 30000 > f; cp f ../old");
    sandbox.in_dir("everfs mark old; seq 30000 | rev > f; everfs diff --from old | patch ../old; cmp f ../old");
}

#[test]
fn a_file_that_both_sides_moved_is_a_conflict() {
    let sandbox = recorded("echo x > a");
    sandbox.in_dir("everfs run -- mv a b; mv b c");
    assert_output!(sandbox.dir("d").everfs("undo").fails(), @"
    error: nothing was changed, because later changes conflict with undoing run 1:
      c
        it was moved again, by mv (pid [PID])
    hint: --force puts these back as they were before the run; history keeps what that overwrites
    hint: --partial does the rest
    ");
    assert_eq!(sandbox.in_dir("ls"), "c\n");
}

#[test]
fn what_a_run_moved_in_from_an_ignored_path_stays() {
    let sandbox =
        recorded("echo .env > .everfsignore; mkdir -p node_modules/a; echo x | tee .env node_modules/a/f; sleep 0.1");
    let said =
        sandbox.in_dir("everfs run -- sh -c 'mv .env kept; mv node_modules old; cp -p kept copy'; everfs undo 2>&1");
    // The message also has a seq, which depends on the calls that `cp` makes.
    assert!(said.contains("kept stays") && said.contains("old stays"), "{said}");
    assert_eq!(sandbox.in_dir("ls; cat kept old/a/f"), "kept\nold\nx\nx\n");
}

#[test]
fn undo_never_breaks_a_later_commit() {
    let sandbox = recorded(
        "git init -q ../lib; git -C ../lib commit -q --allow-empty -m first
         git init -q; git -c protocol.file.allow=always submodule -q add $PWD/../lib sub; echo x > sub/f; mkdir new
         echo y > new/f",
    );
    sandbox.in_dir("everfs run -- git -C sub add f; git -C sub commit -qm mine; everfs undo; git -C sub show HEAD:f");
    sandbox.in_dir("cd new; everfs run -- sh -c 'git init -q; git add f'; git commit -qm mine");
    let before = sandbox.tree("d");
    sandbox.dir("d").everfs("undo").fails_with("later changes conflict with undoing run 2:\n  new/.git");
    assert_same(&sandbox.tree("d"), &before, "after the refusal");
}

#[test]
fn a_run_outlives_a_real_time_signal() {
    let sandbox = recorded("");
    sandbox.dir("d").everfs("run -- sh -c").arg("kill -34 $$").exits_with(128 + 34);
}
