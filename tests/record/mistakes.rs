//! What a new user may well do. Each gets a right result, or the cause and the next step.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output, mask};
use rstest::rstest;

#[rstest]
#[case::log_outside(
    "log",
    "[SANDBOX] is not in a recorded directory",
    "`everfs mount DIR` starts recording one, `everfs list` shows them, and -C DIR selects one"
)]
#[case::unmount_outside("unmount full", "[SANDBOX]/full is not in an everfs mount", "`everfs list` shows the mounts")]
#[case::unmount_a_subdirectory(
    "unmount d/sub",
    "[SANDBOX]/d/sub is not a mountpoint",
    "it lies in the mount at [SANDBOX]/d"
)]
#[case::mount_twice(
    "mount d --allow-other",
    "[SANDBOX]/d is already mounted",
    "`everfs status` describes the mount, and `everfs unmount` ends it"
)]
#[case::mount_twice_elsewhere(
    "mount other/inside --mountpoint again",
    "the store [SANDBOX]/data/everfs/inside-[HASH] is in use: its directory is already mounted, or another \
     command is at work",
    "`everfs list` shows the mounts"
)]
#[case::mount_inside_a_mount(
    "mount d/sub",
    "[SANDBOX]/d/sub is inside the everfs mount at [SANDBOX]/d",
    "mounts do not nest: use that one, or unmount it first"
)]
#[case::mount_around_a_mount(
    "mount outer",
    "[SANDBOX]/outer holds another mount, at [SANDBOX]/outer/m",
    "mounts do not nest: unmount that one first"
)]
#[case::store_inside(
    "mount full --store full/store",
    "the store [SANDBOX]/full/store would be inside [SANDBOX]/full, and so record itself",
    "give --store a directory outside it"
)]
#[case::store_not_empty(
    "mount other --store full",
    "[SANDBOX]/full is not empty, and has no config.json as a store would",
    "give --store an empty or new directory"
)]
#[case::mountpoint_not_empty(
    "mount other --mountpoint full",
    "the mountpoint [SANDBOX]/full is not empty",
    "choose an empty or new directory"
)]
#[case::reserved_name(
    "mount clash",
    "[SANDBOX]/clash holds something named .everfs, which the mount would hide",
    "rename it"
)]
#[case::misspelt_mark(
    "-C d show f --at relaese",
    "there is no mark named relaese, nor is that a seq, an age or a time",
    "the latest marks are release; a REV is a seq from `everfs log`, a mark, an age (10m, 2 hours ago), a local \
     time (14:05, 2026-03-01 14:05) or RFC 3339"
)]
#[case::future_time(
    "-C d show f --at 2999-01-01",
    "2999-01-01 is in the future: it is now [TIME]",
    "a time without a date means today; `yesterday 14:05` works too"
)]
#[case::time_before_history(
    "-C d restore --at 3d",
    "3d is before history began (it began at [TIME])",
    "`everfs log` shows what there is"
)]
#[case::ambiguous_date(
    "-C d show f --at 01/02/2026",
    "01/02/2026 is ambiguous: day and month can be read either way",
    "write the date as 2026-03-01"
)]
#[case::huge_seq(
    "-C d show f --at 99999999999999999999999",
    "there is no opcode 99999999999999999999999 yet: the last is 3",
    "a REV is a seq from `everfs log`, a mark, an age (10m, 2 hours ago), a local time (14:05, 2026-03-01 14:05) \
     or RFC 3339"
)]
#[case::show_a_directory(
    "-C d show sub",
    "sub is a directory",
    "look in .everfs/at/REV/ of the mount, or use `everfs replay`"
)]
#[case::show_a_typo(
    "-C d show typo",
    "typo did not exist at 3",
    "it has no history; check the spelling and .everfsignore"
)]
#[case::log_a_typo(
    "-C d log typo",
    "typo has no history",
    "check the spelling and .everfsignore; `everfs log --deleted` lists deleted files"
)]
#[case::restore_a_typo(
    "-C d restore typo --at release",
    "typo did not exist at 3, and does not now",
    "`everfs log --deleted` lists deleted files"
)]
#[case::mark_twice(
    "-C d mark release",
    "the mark release already exists, at 3",
    "choose another name, or remove it with `everfs mark --delete`"
)]
#[case::mark_like_a_time(
    "-C d mark 10m",
    "a mark named 10m would be ambiguous: that also reads as a seq, an age or a time",
    "try at-10m"
)]
#[case::mark_with_a_slash(
    "-C d mark a/b",
    "\"a/b\" cannot name a mark",
    "use 1 to 255 bytes, without slashes, control characters, a leading dash or spaces at the ends"
)]
#[case::replay_into_a_full_directory(
    "-C d replay ../full",
    "[SANDBOX]/full is not empty",
    "give a new directory; `everfs restore` changes the recorded one"
)]
#[case::undo_without_a_run(
    "-C d undo",
    "there is no run to undo",
    "`everfs run -- CMD` makes one; `everfs restore` goes back without"
)]
#[case::forget_a_live_file(
    "-C d forget f --yes",
    "f exists and is recorded, so it would only be recorded again",
    "delete it, or list it in .everfsignore, first"
)]
#[case::browse_without_a_terminal(
    "-C d browse",
    "browse needs a terminal",
    "`everfs log` and `everfs diff` print the same as text"
)]
fn each_mistake_names_its_cause_and_a_next_step(#[case] command: &str, #[case] error: &str, #[case] hint: &str) {
    let sandbox = recorded("mkdir sub; echo x > f");
    sandbox.sh("everfs -C d mark release; mkdir -p other/inside outer/m full clash/.everfs; touch full/x
         everfs mount other/inside --mountpoint outer/m");
    let said = sandbox.everfs(command).fails();
    assert_eq!(mask(&said), format!("error: {error}\nhint: {hint}\n"));
    sandbox.assert_exact();
}

#[test]
fn a_path_that_is_no_directory_and_a_missing_argument_are_refused() {
    let sandbox = recorded("mkdir sub; echo x > f");
    sandbox.sh("mkdir full; touch full/x");
    assert_output!(sandbox.everfs("mount missing").fails(), @"
    error: cannot open [SANDBOX]/missing: No such file or directory
    ");
    assert_output!(sandbox.everfs("mount full/x").fails(), @"error: cannot open [SANDBOX]/full/x: Not a directory");
    assert_output!(sandbox.everfs("restore").exits_with(2), @"
    error: the following required arguments were not provided:
      --at <REV>

    Usage: everfs restore --at <REV> [PATH]...

    For more information, try '--help'.
    ");
    sandbox.assert_exact();
}

#[rstest]
fn a_missing_fuse_device_is_named(sandbox: Sandbox) {
    let without_devices = sandbox.try_sh("mkdir d; unshare -m sh -c 'mount -t tmpfs none /dev; everfs mount d'");
    assert_output!(without_devices.fails(), @"
    error: /dev/fuse is missing, so nothing can be mounted
    hint: run `modprobe fuse`; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`
    ");
}

#[test]
fn a_busy_unmount_names_who_is_inside_and_keeps_recording() {
    let sandbox = recorded("");
    // Without a command after it, bash would replace itself with everfs.
    assert_output!(sandbox.dir("d").try_sh("everfs unmount; true").fails(), @"
    error: cannot unmount [SANDBOX]/d: Device or resource busy
    hint: it is still mounted, and in use by bash ([PID]); leave the directory or end them, then try again
    ");
    sandbox.in_dir("echo x > f");
    assert_eq!(sandbox.logged("f", "process"), ["bash"]);
}

#[rstest]
#[case::log("log")]
#[case::ops("ops --json")]
#[case::show("show long")]
#[case::diff("diff --from 0")]
fn a_reader_that_leaves_early_is_no_error(#[case] command: &str) {
    let sandbox = recorded("for i in $(seq 3000); do : > f$i; done; seq 300000 > long");
    assert_eq!(sandbox.try_sh(&format!("everfs -C d {command} | head -n 1")).remarks(), "");
}

#[test]
fn names_stay_text_in_terminals_and_json() {
    let sandbox = recorded("");
    let said = sandbox.in_dir(
        r"exec 2>&1; everfs run -- touch $'a\nb\e[2J'; everfs log; everfs ops
        everfs diff --stat; everfs undo --list; everfs undo; everfs show $'\e' || true",
    );
    assert!(!said.contains('\x1b') && !said.contains("a\nb"), "{said}");
    assert!(said.contains(r"a\nb\u{1b}[2J"), "{said}");
    assert_eq!(sandbox.logged("", "path")[0], "a\nb\x1b[2J");
}

#[test]
fn commands_work_from_a_directory_that_was_just_deleted() {
    let sandbox = recorded("mkdir sub; echo x > sub/f");
    assert_eq!(
        sandbox.in_dir("everfs mark m >&2; cd sub; rm -r ../sub; everfs restore . --at m >&2; cd $PWD; cat f"),
        "x\n"
    );
}

#[test]
fn an_ignore_file_from_windows_is_obeyed() {
    let sandbox = recorded(r"printf '*.log\r\n' | iconv -t UTF-16 > .everfsignore; touch a.log kept");
    assert_eq!(sandbox.logged("", "path"), [".everfsignore", "kept"]);
}

#[test]
fn a_mount_whose_socket_was_removed_can_still_be_read_and_unmounted() {
    let sandbox = recorded("");
    sandbox.sh("echo x > d/f; rm run/everfs/*.sock");
    assert_eq!(sandbox.logged("f", "kind"), ["create"]);
    sandbox.everfs("unmount d").succeeds();
    assert_eq!(sandbox.versions("f"), ["x\n"]);
}

#[test]
fn a_mark_that_is_set_anew_shows_its_new_moment() {
    let sandbox = recorded("echo one > f");
    sandbox.in_dir("everfs mark m; grep one .everfs/at/m/f; everfs mark --delete m; echo two > f; everfs mark m");
    sandbox.in_dir("sleep 1.1; grep two .everfs/at/m/f");
}

#[test]
fn a_command_that_waits_for_the_store_turns_to_the_mount_that_took_it() {
    let sandbox = recorded("echo one > f");
    let store = sandbox.store();
    let shown = sandbox.sh(&format!(
        "everfs unmount d; exec 3< {store}; flock 3; everfs show d/f 3<&- & sleep 1
        kill -STOP $!; exec 3<&-; everfs mount d >&2; kill -CONT $!; wait $!"
    ));
    assert_eq!(shown, "one\n");
}
