//! Changes that did not go through the mount.

use crate::mounted;
use crate::support::Sandbox;

#[test]
fn edits_made_while_unmounted_show_up_and_nothing_else_does() {
    let sandbox = mounted(
        "echo one > same-size; echo x > gone; mkdir dir; echo y > dir/f; echo z > mode; ln mode twin; echo t > touched; ln -s a link",
    );
    let seq = sandbox.status("d")["seq"].clone();
    sandbox.sh("everfs unmount d; everfs mount d; everfs unmount d");
    assert_eq!(sandbox.status("d")["seq"], seq);
    sandbox.in_dir(
        "cp -p same-size ../stamp; echo two > same-size; touch -r ../stamp same-size; rm -r gone dir; echo file > dir
         chmod 600 mode; ln mode third; touch touched; ln -sf b link; everfs mount .",
    );
    assert_eq!(sandbox.versions("same-size"), ["one\n", "two\n"]);
    assert_eq!(sandbox.logged("touched", "kind"), ["create", "metadata"]);
    sandbox.assert_exact();
}

#[test]
fn a_process_inside_is_named_and_its_work_is_captured_before_it_is_overwritten() {
    let sandbox = Sandbox::new();
    let warning = sandbox.sh("mkdir d; cd d; for f in append replace delete; do echo one > $f; done; top=$PWD
         everfs mount . 2>&1; cat $top/* > /dev/null; sleep 0.02
         for f in append replace delete; do echo beneath >> $f; done; mkdir new; echo beneath > new/f
         cd $top; echo through >> append; echo through > tmp; mv tmp replace; rm -r delete new");
    assert!(warning.contains("bash (") && warning.contains("cd \"$PWD\""), "{warning}");
    assert_eq!(sandbox.versions("append"), ["one\n", "one\nbeneath\n", "one\nbeneath\nthrough\n"]);
    assert_eq!(sandbox.versions("replace"), ["one\n", "one\nbeneath\n", "through\n"]);
    assert_eq!(sandbox.versions("delete"), ["one\n", "one\nbeneath\n"]);
    assert_eq!(sandbox.versions("new/f"), ["beneath\n"]);
    sandbox.sh("everfs sync d");
    sandbox.assert_exact();
}

#[test]
fn after_sync_the_mount_shows_what_was_changed_beneath_it() {
    let sandbox = Sandbox::new();
    let seen = sandbox.sh(
        "mkdir d; cd d; echo old > edited; echo old > replaced; echo old > gone; top=$PWD; everfs mount . >&2
         cat $top/* > /dev/null; test ! -e $top/new; sleep 0.02
         echo new > edited; sed -i s/old/new/ replaced; rm gone; echo new > new
         everfs sync; cd $top; test ! -e gone; grep . *",
    );
    assert_eq!(seen, "edited:new\nnew:new\nreplaced:new\n");
}

#[test]
fn a_directory_moved_while_unmounted_keeps_its_history() {
    let sandbox = mounted("echo one > f");
    sandbox.sh("echo two > d/f; everfs unmount d; mv d e; everfs mount e; everfs unmount e; mv e d");
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);
    assert_eq!(sandbox.sh("everfs list | grep -c $PWD/"), "1\n");
}
