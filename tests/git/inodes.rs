//! Inode numbers, times, ordinary tools, and refusing to change.

use std::os::unix::fs::MetadataExt;

use everfs_testkit::fixtures::{git_mount, repository};
use everfs_testkit::{Outcome, Sandbox};
use rstest::rstest;
use rustix::io::Errno;

use crate::{MOUNT, errno};

#[test]
fn equal_blobs_share_an_inode_unless_times_are_exact() {
    let sandbox = repository("");
    sandbox.sh(&format!("git -C r tag first HEAD~2; {MOUNT}; everfs git --repo r --mountpoint exact --exact-times"));
    let blob = sandbox.sh("git -C r rev-parse HEAD:docs/twin");
    let inode = u64::from_str_radix(&blob[25..40], 16).unwrap();
    let stat = |path: &str| sandbox.path(path).metadata().unwrap();
    for path in ["m/tags/first/docs/twin", "m/HEAD/docs/twin", "m/HEAD/src/deep/er/file"] {
        assert_eq!(stat(path).ino(), inode, "{path}");
        assert_eq!(stat(path).mtime(), 1_000_000_000, "{path}");
    }
    assert_eq!(stat("m/HEAD").ino() >> 60, 2);
    assert_eq!(stat("m/HEAD/docs").ino() >> 60, 1);
    assert_eq!(stat("m/HEAD/docs").mtime(), 1_200_000_000);
    assert_eq!(stat("exact/tags/first/docs/twin").mtime(), 1_000_000_000);
    assert_eq!(stat("exact/HEAD/docs/twin").mtime(), 1_200_000_000);
}

#[test]
fn one_blob_shows_as_file_executable_and_symlink() {
    let modes = git_mount().sh(r#"cd r; blob=$(printf target | git hash-object -w --stdin)
        tree=$(printf "%s blob $blob\t%s\n" 100644 a 100755 b 120000 c | git mktree)
        cd ../m/commits/$(git commit-tree -m modes $tree); stat -c %A a b c; cat a b; readlink c"#);
    assert_eq!(modes, "-r--r--r--\n-r-xr-xr-x\nlrwxrwxrwx\ntargettargettarget\n");
}

#[rstest]
fn shells_in_identical_subtrees_keep_their_own_place(git_mount: Sandbox) {
    git_mount.sh(r#"a=$PWD/m/commits/$(git -C r rev-parse HEAD); b=$PWD/m/commits/$(git -C r rev-parse HEAD~2)
        cd $a/docs
        (cd $b/docs; stat $a/docs; test "$(/bin/pwd -P)" = $b/docs; grep one ../README)
        test "$(/bin/pwd -P)" = $a/docs; grep two ../README"#);
}

#[rstest]
fn ordinary_tools_copy_and_compare_a_commit(git_mount: Sandbox) {
    git_mount.sh(r#"rm -rf plain; mkdir plain untarred; git -C r archive HEAD | tar -xC plain
        cp -a m/HEAD/. copied; tar -cC m/HEAD/ . | tar -xC untarred; rsync -aH m/HEAD/ synced
        for copy in m/HEAD/ copied untarred synced; do
            diff -r --no-dereference plain $copy; test -x $copy/run; test -z "$(find $copy -type f -links +1)"
            cmp <(cd plain; find . | sort) <(cd $copy; find . | sort)
        done
        test $(du -sb m/HEAD/ | cut -f1) = $(find plain ! -type d -printf '%s\n' | awk '{ sum += $1 } END { print sum }')
        test "$(m/HEAD/run)" = ran; chmod -R u+w copied untarred synced"#);
}

#[test]
fn of_two_colliding_ids_only_the_second_fails_also_after_an_upgrade() {
    let sandbox = git_mount();
    let commit = sandbox.sh(r#"cd r; mkdir -p .git/objects/{aa,bb}; tail=$(printf '7%.0s' {1..38})
        for name in aa bb; do
            cp .git/objects/$(echo $name | git hash-object -w --stdin | sed 's/^../&\//') .git/objects/$name/$tail
        done
        git commit-tree -m forged $(printf "100644 blob %s$tail\t%s\n" aa first bb second | git mktree)"#);
    let dir = sandbox.path("m/commits").join(commit.trim());
    sandbox.sh("ls m; test ! -e m/collisions");
    assert_eq!(std::fs::read(dir.join("first")).unwrap(), b"aa\n");
    for _ in 0..2 {
        assert_eq!(errno(std::fs::read(dir.join("second"))), Some(Errno::UCLEAN));
        assert_eq!(std::fs::read_dir(&dir).unwrap().count(), 2);
        assert_eq!(errno(dir.join("second").metadata()), Some(Errno::UCLEAN));
        assert_eq!(std::fs::read(dir.join("first")).unwrap(), b"aa\n");
        let report = sandbox
            .sh(&format!("everfs sync m; ls m | grep -q collisions; cat m/collisions/{}", 0x777_7777_7777_7777_u64));
        assert_eq!(report, format!("serving aa{0}\nrefused bb{0}\n", "7".repeat(38)));
        sandbox.everfs("upgrade m").succeeds();
    }
}

/// Without `--upgrade-file` the kernel refuses; with it, the daemon has to.
#[rstest]
#[case::create("echo x > new")]
#[case::append("echo x >> README")]
#[case::truncate("truncate -s 0 README")]
#[case::unlink("rm -f README")]
#[case::mkdir("mkdir d")]
#[case::rmdir("rmdir module")]
#[case::rename("mv README other")]
#[case::link("ln README other")]
#[case::symlink("ln -s a other")]
#[case::chmod("chmod 777 README")]
#[case::touch("touch README")]
#[case::mkfifo("mkfifo fifo")]
#[case::fallocate("fallocate -l 9999 README")]
#[case::chown("chown $UID README")]
#[case::setxattr("setfattr -n user.a -v b README")]
#[case::mkdir_in_the_root("mkdir ../../d")]
#[case::unlink_head("rm ../../HEAD")]
#[case::create_a_branch("touch ../../branches/new")]
fn every_mutation_is_refused_as_read_only(
    repository: Sandbox,
    #[case] change: &str,
    #[values("", "--upgrade-file")] flag: &str,
) {
    repository.everfs(&format!("git --repo r --mountpoint m {flag}")).succeeds();
    repository.try_sh(&format!("cd -P m/HEAD; {change}")).fails_with("Read-only file system");
}
