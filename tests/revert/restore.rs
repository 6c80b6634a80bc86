//! What `restore` takes, and what it leaves.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output};

#[test]
fn several_paths_go_back_together() {
    let sandbox = recorded("mkdir dir; echo old | tee a b c dir/f");
    sandbox.in_dir("everfs mark m; echo new | tee a b c dir/f; everfs restore a dir dir/f c --at m");
    assert_eq!(sandbox.in_dir("cat a b c dir/f | xargs"), "old new old old\n");
}

#[test]
fn without_a_moment_each_path_gets_its_previous_version() {
    let sandbox = recorded("mkdir -p dir/sub; echo kept | tee dir/f dir/sub/g");
    sandbox.in_dir(
        "echo 1 > edited; echo 2 > edited; sed -i s/2/3/ edited; touch edited; echo gone > deleted; rm deleted
         rm -r dir; echo only > single; everfs restore edited deleted dir",
    );
    assert_eq!(sandbox.in_dir("cat edited deleted dir/f dir/sub/g | xargs"), "2 gone kept kept\n");
    assert_output!(sandbox.dir("d").everfs("restore single").fails(), @"
    error: single has no earlier version
    hint: `everfs log` shows what there is, and --at chooses a moment
    ");
}

#[test]
fn a_directory_that_was_renamed_is_renamed_back_with_what_is_ignored_in_it() {
    let sandbox = recorded("mkdir -p app/node_modules; echo f | tee app/f app/node_modules/dep");
    sandbox.in_dir("everfs mark m; mv app old; everfs restore --at m");
    assert_eq!(sandbox.in_dir("find * -type f | sort | xargs; ls"), "app/f app/node_modules/dep\napp\n");
}

#[test]
fn a_directory_that_has_to_stay_is_named() {
    let sandbox = recorded("");
    sandbox.in_dir("everfs mark m; mkdir -p new/deep; echo x > new/file; mkfifo new/deep/pipe");
    let said = sandbox.dir("d").everfs("restore --at m").remarks();
    assert!(
        said.starts_with("warning: new/deep/ is kept, because it holds something that is not recorded\n"),
        "{said}"
    );
    assert_eq!(sandbox.in_dir("find * | xargs"), "new new/deep new/deep/pipe\n");
}

#[test]
fn a_build_that_was_stale_is_stale_again_and_one_that_was_fresh_is_fresh() {
    let sandbox =
        recorded("printf 'build/out: app.c\\n\\tmkdir -p build; cp app.c build/out\\n' > Makefile; echo 1 > app.c");
    sandbox.in_dir(
        "make; everfs mark built; sleep 0.02; echo 2 > app.c; everfs mark edited; sleep 0.02; echo 3 > app.c; make
         everfs restore --at edited; if make -q; then exit 1; fi; make; cmp app.c build/out
         everfs restore --at built; make -q",
    );
}

#[test]
fn another_filesystem_inside_the_mount_is_never_touched() {
    let sandbox = recorded("mkdir data; echo old > f");
    sandbox.sh("mkdir other; echo only copy > other/config; everfs -C d mark m
         echo new | tee d/f d/data/config; mount --bind other d/data");
    assert_output!(sandbox.dir("d").everfs("restore --at m").fails(), @"
    error: nothing was changed, because something stands in the way of the restore:
      data/config
        another filesystem is mounted at data; unmount that first
    hint: --force restores what a program holds anyway; history keeps what that overwrites
    hint: --partial does the rest
    ");
    assert_eq!(sandbox.read("d/f"), "new\n");
    sandbox.dir("d").everfs("restore --at m --force").fails_with("left out 1 conflict");
    assert_eq!(sandbox.sh("cat d/f other/config; umount d/data"), "old\nonly copy\n");
}

#[test]
fn no_git_leaves_the_repository_as_it_is() {
    let sandbox = recorded("git init -q; echo old > f; git add f; git commit -qm old");
    sandbox.in_dir("everfs mark m; echo new > f; git commit -qam new");
    assert_eq!(sandbox.dir("d").everfs("restore --at m --no-git").succeeds(), "modify    f\n");
    assert_eq!(sandbox.in_dir("cat f; git log -1 --format=%s"), "old\nnew\n");
}

#[test]
fn a_program_that_left_nothing_behind_is_not_a_directory_s_last() {
    let sandbox = recorded("echo old > f");
    sandbox.dir("d").everfs("restore .").fails_with("has no earlier version");
    sandbox.in_dir("sed -i s/old/new/ f; perl -e 'open F, \">tmp\"; close F; unlink \"tmp\"'");
    assert_eq!(sandbox.in_dir("everfs restore . >&2; cat f"), "old\n");
}

#[rstest::rstest]
#[case::emptied_long_before("(everfs mark pause >&2; echo bad) > src/f", "src/f")]
#[case::in_a_moved_directory("mv src lib; echo bad > lib/f", "lib/f")]
#[case::replaced_in_a_moved_directory("mv src lib; sed -i s/good/bad/ lib/f", "lib/f")]
fn the_previous_version_is_that_before_the_last_edit(#[case] script: &str, #[case] path: &str) {
    let sandbox = recorded("mkdir src; echo good > src/f");
    assert_eq!(sandbox.in_dir(&format!("{script}; everfs restore {path} >&2; cat {path}")), "good\n");
}

#[test]
fn a_symlink_that_has_taken_a_directory_s_place_is_not_followed() {
    let sandbox = recorded("mkdir src; echo good > src/f");
    sandbox.in_dir("everfs mark m; mv src lib; ln -s lib src; echo new > src/f");
    sandbox.dir("d").everfs("restore src/f --at m").fails_with("src is now a symlink that leads elsewhere");
    assert_eq!(sandbox.in_dir("cat lib/f; everfs restore src --at m >&2; cat src/f"), "new\ngood\n");
}

#[test]
fn a_deleted_directory_that_was_ignored_is_said_to_be() {
    let sandbox = recorded("mkdir node_modules; touch node_modules/x");
    sandbox.in_dir("everfs mark m; rm -r node_modules");
    sandbox.dir("d").everfs("restore node_modules --at m").fails_with("node_modules is ignored");
}
