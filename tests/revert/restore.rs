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
