//! Changes that did not go through the mount.

use everfs::internals::{
    Destination, GitDirs, History, Moments, OnConflict, Planner, RelPath, RestoredPath, Root, Surroundings, SystemCalls,
};
use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

#[test]
fn edits_made_while_unmounted_show_up_and_nothing_else_does() {
    let sandbox = recorded(
        "echo one > same-size; echo x > gone; mkdir dir; echo y > dir/f; echo z > mode; ln mode twin; echo t > touched
         ln -s a link",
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

#[rstest]
fn a_process_inside_is_named_and_its_work_is_captured_before_it_is_overwritten(sandbox: Sandbox) {
    let warning = sandbox.sh("mkdir d; cd d; for f in append replace delete; do echo one > $f; done; top=$PWD
         everfs mount . 2>&1; cat $top/* > /dev/null; sleep 0.02
         for f in append replace delete; do echo beneath >> $f; done; mkdir new; echo beneath > new/f
         cd $top; echo through >> append; echo through > tmp; mv tmp replace; rm -r delete new");
    assert_output!(warning, @r#"
    warning: already inside the directory, and so beneath the mount: bash ([PID])
    hint: their changes count as (outside), and as no run's, and commands such as `git gc` can fail; in a shell, enter it again with: cd "$PWD"
    hint: until then, f and "$PWD/f" pass for two files, so cp or mv from one to the other destroys it
    recording [SANDBOX]/d
    "#);
    assert_eq!(sandbox.versions("append"), ["one\n", "one\nbeneath\n", "one\nbeneath\nthrough\n"]);
    assert_eq!(sandbox.versions("replace"), ["one\n", "one\nbeneath\n", "through\n"]);
    assert_eq!(sandbox.versions("delete"), ["one\n", "one\nbeneath\n"]);
    assert_eq!(sandbox.versions("new/f"), ["beneath\n"]);
    sandbox.everfs("sync d").succeeds();
    sandbox.assert_exact();
}

#[rstest]
fn after_sync_the_mount_shows_what_was_changed_beneath_it(sandbox: Sandbox) {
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
    let sandbox = recorded("echo one > f");
    sandbox.sh("echo two > d/f; everfs unmount d; mv d e; everfs mount e; everfs unmount e; mv e d");
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);
    assert_eq!(sandbox.sh("everfs list | grep -c $PWD/"), "1\n");
}

#[test]
fn a_directory_moved_onto_a_path_that_was_recorded_brings_its_own_history() {
    let sandbox = recorded("echo first > f");
    sandbox.sh("everfs unmount d; mv d old; mkdir e; echo second > e/f; everfs mount e; everfs unmount e; mv e d");
    assert_eq!(sandbox.versions("f"), ["second\n"]);
    assert_eq!(sandbox.everfs("-C old show f").succeeds(), "first\n");
}

#[rstest]
fn the_old_path_of_a_moved_directory_no_longer_leads_to_its_store(sandbox: Sandbox) {
    sandbox.sh("mkdir a; echo x > a/f; everfs mount a --store s; everfs -C a mark m; everfs unmount a
         mv a b; everfs mount b --store s; everfs unmount b; mkdir a; echo unrecorded > a/g");
    assert_output!(sandbox.everfs("-C a restore --at m").fails(), @"
    error: [SANDBOX]/a is not in a recorded directory
    hint: `everfs mount DIR` starts recording one, `everfs list` shows them, and -C DIR selects one
    ");
    sandbox.sh("everfs mount a; grep unrecorded a/g; everfs -C b show f --at m");
}

#[rstest]
fn a_mount_whose_parent_was_renamed_does_not_share_a_socket_with_a_new_one(sandbox: Sandbox) {
    sandbox.sh("mkdir -p p/d; everfs mount p/d --store one; mv p q; mkdir -p p/d; everfs mount p/d --store two");
    assert_ne!(sandbox.status("p/d")["pid"], sandbox.status("q/d")["pid"]);
}

#[rstest]
fn restore_leaves_alone_a_file_that_changed_and_cannot_be_read(sandbox: Sandbox) {
    // Without these capabilities, root cannot read another user's private file.
    let everfs = "setpriv --bounding-set -dac_override,-dac_read_search,-fowner everfs";
    sandbox.sh("mkdir d; echo old > d/f; everfs mount d; everfs -C d mark m; everfs unmount d
         echo only copy > d/f; chown nobody d/f; chmod 600 d/f");
    assert_output!(sandbox.try_sh(&format!("{everfs} -C d restore --at m")).fails(), @"
    error: something that is not recorded is in the way of 1 path, starting with f
    hint: move it aside, and run the command again
    ");
    assert_eq!(sandbox.read("d/f"), "only copy\n");
}

#[test]
fn a_link_whose_twin_has_become_ignored_is_recorded_as_a_file() {
    let sandbox = recorded("printf '/old/a\\n/new/b\\n' > .everfsignore; mkdir old; echo x > old/b; ln old/b old/a");
    assert_eq!(sandbox.in_dir("mv old new; everfs sync; everfs verify >&2; everfs show new/a"), "x\n");
}

#[test]
fn commands_do_not_come_between_the_pieces_of_a_capture() {
    let sandbox = recorded("mkdir node_modules; yes | head -c 100M > node_modules/big || true");
    sandbox.in_dir(
        "for i in $(seq 30); do everfs mark m$i; done
         (for i in $(seq 30); do everfs mark --delete m$i; done) &
         mv node_modules/big .; wait $!; everfs show big | cmp - big",
    );
}

#[test]
fn an_unmounted_restore_spares_a_file_that_changes_before_its_turn() {
    let sandbox = recorded("echo old | tee edited restored");
    sandbox.in_dir("everfs mark m; echo new | tee edited restored made; cd ..; everfs unmount d");
    let history = History::open(sandbox.store().as_ref()).unwrap();
    let root = Root::open(&sandbox.path("d")).unwrap();
    let mark = Moments::of(&history).moment("m").unwrap();
    let dir = sandbox.path("d");
    let surroundings = Surroundings::survey(&root, &dir, &|_| Vec::new(), None).unwrap();
    let planner = Planner { history: &history, surroundings: &surroundings, on_conflict: OnConflict::Refuse };
    let plan = planner.restore(&[RestoredPath { top: RelPath::ROOT, at: mark }], GitDirs::Restore).unwrap();
    sandbox.in_dir("echo only copy | tee edited made");
    let refusal = plan.apply(&history, &root, &SystemCalls(&root), Destination::Recorded(&dir)).unwrap_err();
    assert_eq!(refusal.message, "cannot change edited: it was changed meanwhile, and that change is kept");
    assert_eq!(sandbox.in_dir("grep . *"), "edited:only copy\nmade:only copy\nrestored:old\n");
}

#[test]
fn an_unmounted_restore_does_not_reach_into_another_mount() {
    let sandbox = recorded("mkdir inner");
    sandbox.sh("everfs -C d mark m; everfs unmount d; mount -t tmpfs none d/inner; touch d/inner/f");
    assert_output!(sandbox.everfs("-C d restore --at m").fails(), @"
    error: [SANDBOX]/d holds another mount, at [SANDBOX]/d/inner
    hint: mounts do not nest: unmount that one first
    ");
}

#[test]
fn restore_keeps_what_had_stopped_being_ignored_but_was_not_found_yet() {
    let sandbox = recorded(
        "echo data > .everfsignore; mkdir data cache; touch data/f cache/f
         echo Signature: 8a477f597d28d172789f06886806bc55 > cache/CACHEDIR.TAG",
    );
    sandbox.in_dir("echo '# none' > .everfsignore; rm cache/CACHEDIR.TAG; everfs sync; touch later");
    let seq = sandbox.logged(".everfsignore", "seq").pop().unwrap();
    assert_eq!(sandbox.in_dir(&format!("everfs restore --at {seq} >&2; ls . data")), ".:\ncache\ndata\n\ndata:\nf\n");
}

#[test]
fn the_attributes_of_a_read_only_file_are_restored_without_privileges() {
    let sandbox = recorded("touch f; setfattr -n user.k -v 1 f; chmod 444 f");
    sandbox.sh("everfs -C d mark m; everfs unmount d; setfattr -n user.k -v 2 d/f
         setpriv --bounding-set -dac_override everfs -C d restore --at m");
    assert_eq!(sandbox.in_dir("getfattr --only-values -n user.k f; stat -c ' %a' f"), "1 444\n");
}
