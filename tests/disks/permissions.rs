//! ACLs, set-id bits and the flags of `chattr` count as they do on the disk.

use everfs_testkit::fixtures::{recorded, repository, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output, eventually};
use rstest::rstest;

use crate::image;

const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";
const MEMBER: &str = "setpriv --reuid 65534 --regid 65534 --groups 4300";

/// `plain`, and `d` and `w`, which are a recording mount and a workspace that other users may enter.
fn all_three() -> Sandbox {
    let sandbox = repository("");
    sandbox.sh("mkdir plain d; everfs mount d --allow-other; everfs workspace w --repo r --allow-other");
    sandbox
}

#[test]
fn an_acl_gives_and_takes_access_without_allow_other() {
    let sandbox = recorded(
        "mkdir shared; echo x | tee shared/f >barred; chown -R 4242:4242 shared barred; chmod 700 shared
         setfacl -R -m u:0:rwx shared; setfacl -m u:0:- barred",
    );
    let plain_user = "setpriv --bounding-set=-dac_override,-dac_read_search,-fowner";
    sandbox.in_dir(&format!("{plain_user} sh -c 'echo more >>shared/f'"));
    sandbox.dir("d").try_sh(&format!("{plain_user} cat barred")).fails_with("Permission denied");
    sandbox.assert_exact();
}

#[rstest]
fn other_users_get_in_on_a_disk_without_acls(sandbox: Sandbox) {
    sandbox.sh(&format!("{}; echo x >d/f; everfs mount d --allow-other", image("mkfs.btrfs", "noacl")));
    assert_eq!(sandbox.in_dir(&format!("{NOBODY} cat f")), "x\n");
    sandbox.dir("d").try_sh("setfacl -m u:1:r f").fails_with("not supported");
}

#[test]
fn setting_an_acl_drops_the_set_group_id_bit_of_one_who_is_not_in_the_group() {
    let sandbox = all_three();
    let script = format!(
        "touch outsider member root; mkdir dir; chown 65534:4300 *; chmod 2750 *
         {NOBODY} setfacl -m u:1:r outsider dir; {MEMBER} setfacl -m u:1:r member; setfacl -m u:1:r root
         stat -c '%a %n' *"
    );
    let on_disk = sandbox.dir("plain").sh(&script);
    assert_eq!(sandbox.in_dir(&script), on_disk);
    assert_output!(on_disk, @r"
    750 dir
    2750 member
    750 outsider
    2750 root
    ");
    sandbox.assert_exact();
}

#[test]
fn a_change_drops_set_id_bits_at_once_and_for_good() {
    let sandbox = all_three();
    let change = format!(
        r#"mkdir s; cd s
        for mode in 6777 2767; do for who in "{NOBODY}" "{MEMBER}" env; do
            for how in 'dd if=/dev/zero bs=4096 count=1 conv=notrunc status=none of=' \
                'dd if=/dev/zero bs=4096 count=1 conv=notrunc status=none oflag=direct of=' \
                'fallocate -l 16384 ' 'fallocate -p -l 4096 ' 'truncate -s 1 ' 'truncate -s 0 ' 'chgrp 65534 '; do
                file=$((++n)); head -c 8192 /dev/zero >$file; chown 65534:4300 $file; chmod $mode $file
                $who $how$file
                stat -c "%a $mode $who $how" $file
            done
        done; done"#
    );
    let change = format!("n=0; {change}");
    let modes = "cd s; stat -c '%a %n' *";
    let at_once = sandbox.dir("plain").sh(&change);
    assert!(["777 ", "6777 ", "767 ", "2767 "].iter().all(|mode| at_once.lines().any(|line| line.starts_with(mode))));
    assert_eq!(sandbox.dir("d").sh(&change), at_once);
    assert_eq!(sandbox.dir("w").sh(&change), at_once);

    sandbox.assert_exact();
    sandbox.sh("everfs unmount d; everfs unmount w; everfs workspace w");
    for mount in ["d", "w"] {
        assert_eq!(sandbox.dir(mount).sh(modes), sandbox.dir("plain").sh(modes), "in {mount}");
    }
}

#[rstest]
fn an_append_only_file_takes_appends_and_nothing_else(sandbox: Sandbox) {
    // On a disk of its own, which can be thrown away with whatever flags its files have.
    sandbox.sh(&format!(
        "{}; cd d; echo one | tee log >fixed; chattr +a log; chattr +i fixed; cd ..; everfs mount d --mountpoint m",
        image("mkfs.ext4", "rw")
    ));
    sandbox.sh("/bin/echo two >>m/log");
    for change in ["echo x >m/log", "echo x 1<>m/log", "rm m/log", "echo x >>m/fixed", "truncate -s 0 m/fixed"] {
        sandbox.try_sh(change).fails_with("not permitted");
    }
    sandbox.sh("chattr -a d/log; printf O 1<>m/log");
    assert_eq!(sandbox.sh("cat d/log d/fixed; everfs -C m show log"), "One\ntwo\none\nOne\ntwo\n");
    sandbox.everfs("-C m verify").succeeds();
}

#[test]
fn a_stranger_cannot_drop_set_id_bits_without_writing() {
    let sandbox = all_three();
    for mount in ["d", "w"] {
        let script = format!("touch f; chmod 6755 f; {NOBODY} chown : f || true; stat -c %a f");
        assert_eq!(sandbox.dir(mount).sh(&script), "6755\n", "in {mount}");
    }
}

#[rstest]
fn a_store_to_a_mapping_of_an_immutable_file_does_not_stay_in_the_cache(sandbox: Sandbox) {
    sandbox.sh(&format!("{}; echo one >d/f; chattr +i d/f; everfs mount d", image("mkfs.ext4", "rw")));
    let store = "import mmap; f = open('f', 'r+b'); m = mmap.mmap(f.fileno(), 0); m[0] = 88; m.flush()";
    sandbox.dir("d").try_sh(&format!(r#"python3 -c "{store}""#)).fails_with("not permitted");
    eventually("the page is dropped", || sandbox.read("d/f") == "one\n");
}

#[rstest]
fn an_undo_that_a_flag_stops_says_so_and_finishes_without_it(sandbox: Sandbox) {
    sandbox.sh(&format!("{}; echo one >d/log; chattr +a d/log; everfs mount d", image("mkfs.ext4", "rw")));
    sandbox.in_dir("everfs run -- sh -c 'echo two >>log; touch new'");
    sandbox.everfs("-C d undo").fails_with("append-only or immutable");
    assert_eq!(sandbox.sh("everfs unmount d >&2; chattr -a d/log; everfs -C d undo >&2; cat d/log"), "one\n");
    sandbox.sh("test ! -e d/new");
}

#[rstest]
fn an_acl_is_undone_on_xfs_which_lists_it_twice(sandbox: Sandbox) {
    sandbox.sh(&format!("{}; echo x >d/f; everfs mount d", image("mkfs.xfs", "rw")));
    sandbox.in_dir("everfs run -- setfacl -m u:1:rw f; everfs undo");
    assert_eq!(sandbox.in_dir("stat -c %a f; getfattr -m - f"), "644\n");
}

#[test]
fn what_root_brings_back_in_a_repository_is_its_owners() {
    let sandbox = sandbox();
    sandbox.sh("mkdir d; chown 65534:65534 d; everfs mount d --allow-other");
    sandbox.in_dir(&format!(
        "{NOBODY} sh -c 'git init -q; git commit -q --allow-empty -m first; git branch topic/one'
         everfs run -- {NOBODY} git branch -D topic/one; everfs undo; {NOBODY} git rev-parse topic/one"
    ));
    assert_eq!(sandbox.in_dir("find . ! -user 65534"), "");
}

/// `d`, and `w` on its present, for other users too.
fn shared_with_workspace(before: &str) -> Sandbox {
    let sandbox = sandbox();
    sandbox.sh(&format!(
        "mkdir d; (cd d; {before}); everfs mount d --allow-other; everfs workspace w --from d --allow-other"
    ));
    sandbox
}

#[test]
fn apply_gives_no_user_the_set_id_bits_of_another() {
    let sandbox = shared_with_workspace("mkdir -m 777 all; echo a | tee all/replaced >all/edited; chmod 4755 all/*");
    sandbox.dir("w/all").sh(&format!(
        "echo b >>edited; {NOBODY} sh -c 'rm -f replaced; echo b | tee new >replaced; chmod 6755 new replaced'
         everfs apply"
    ));
    assert_eq!(sandbox.in_dir("stat -c '%a %n' all/* | xargs"), "4755 all/edited 755 all/new 755 all/replaced\n");
}

#[test]
fn what_apply_makes_inherits_from_its_directory() {
    let sandbox =
        shared_with_workspace("mkdir team; chgrp 4300 team; chmod 2770 team; setfacl -m u:1:rwx,d:u:1:rwx team");
    sandbox.dir("w/team").sh("mkdir sub; echo a >sub/f; everfs apply");
    assert_output!(sandbox.dir("d/team").sh("stat -c '%a %g %n' sub sub/f; getfacl -nE sub sub/f | grep user:1"), @r"
    2750 4300 sub
    640 4300 sub/f
    user:1:rwx
    default:user:1:rwx
    user:1:rwx
    ");
}

#[test]
fn a_workspace_keeps_out_whom_an_acl_keeps_out() {
    let sandbox = shared_with_workspace(
        "echo x | tee open barred >masked; setfacl -m u:65534:- barred
         chgrp 65534 masked; chmod 600 masked; setfacl -m u:1:rw masked",
    );
    let readable = format!("for f in *; do if {NOBODY} test -r $f; then echo $f; fi; done");
    assert_eq!(sandbox.dir("d").sh(&readable), "open\n");
    assert_eq!(sandbox.dir("w").sh(&readable), "open\n");
    sandbox.sh("echo more >>w/masked; everfs -C w apply");
    assert_eq!(sandbox.in_dir("stat -c %a masked"), "660\n");
}
