//! What a new user may well do. Each gets a right result, or the cause and the next step.

use crate::mounted;

#[test]
fn each_mistake_names_its_cause_and_a_next_step() {
    let sandbox = mounted("mkdir sub; echo x > f");
    sandbox.sh("everfs -C d mark release; mkdir -p other/inside outer/m full clash/.everfs; touch full/x; everfs mount other/inside --mountpoint outer/m");
    for (command, cause) in [
        ("log", "is not in a recorded directory"),
        ("unmount full", "is not in an everfs mount"),
        ("unmount d/sub", "is not a mountpoint"),
        ("mount d", "is already mounted"),
        ("mount other/inside --mountpoint again", "already mounted"),
        ("mount d/sub", "inside the everfs mount"),
        ("mount outer", "holds another mount"),
        ("mount full --store full/store", "would be inside"),
        ("mount other --store full", "is not empty"),
        ("mount other --mountpoint full", "is not empty"),
        ("mount clash", "named .everfs"),
        ("-C d show f --at relaese", "latest marks are release"),
        ("-C d show f --at 2999-01-01", "is in the future"),
        ("-C d restore --at 3d", "before history began"),
        ("-C d show f --at 01/02/2026", "ambiguous"),
        ("-C d show f --at 99999999999999999999999", "there is no opcode"),
        ("-C d show sub", "is a directory"),
        ("-C d show typo", "did not exist"),
        ("-C d log typo", "has no history"),
        ("-C d restore typo --at release", "did not exist"),
        ("-C d mark release", "already exists"),
        ("-C d mark 10m", "ambiguous"),
        ("-C d mark a/b", "cannot name a mark"),
        ("-C d replay ../full", "is not empty"),
        ("-C d undo", "no run to undo"),
        ("-C d forget f --yes", "exists and is recorded"),
        ("-C d browse", "needs a terminal"),
    ] {
        let said = sandbox.fails(&format!("everfs {command}"), cause);
        assert!(said.contains("\nhint: "), "{command}: {said}");
    }
    sandbox.fails("everfs mount missing", "No such file");
    sandbox.fails("everfs mount full/x", "Not a directory");
    assert_eq!(sandbox.try_sh("everfs restore").code, 2);
    sandbox.assert_exact();
}

#[test]
fn a_missing_fuse_device_is_named() {
    let sandbox = crate::support::Sandbox::new();
    sandbox.fails("mkdir d; unshare -m sh -c 'mount -t tmpfs none /dev; everfs mount d'", "/dev/fuse is missing");
}

#[test]
fn a_busy_unmount_names_who_is_inside_and_keeps_recording() {
    let sandbox = mounted("true");
    sandbox.fails("cd d; everfs unmount; true", "in use by bash (");
    sandbox.in_dir("echo x > f");
    assert_eq!(sandbox.logged("f", "process"), ["bash"]);
}

#[test]
fn a_reader_that_leaves_early_is_no_error() {
    let sandbox = mounted("for i in $(seq 3000); do : > f$i; done; seq 300000 > long");
    for command in ["log", "ops --json", "show long", "diff --from 0"] {
        let outcome = sandbox.try_sh(&format!("everfs -C d {command} | head -n 1"));
        assert_eq!((outcome.code, outcome.stderr.as_str()), (0, ""), "{command}");
    }
}

#[test]
fn names_stay_text_in_terminals_and_json() {
    let sandbox = mounted("true");
    let said = sandbox.in_dir(r"exec 2>&1; everfs run -- touch $'a\nb\e[2J'; everfs log; everfs ops; everfs diff --stat; everfs undo --list; everfs undo; everfs show $'\e' || true");
    assert!(!said.contains('\x1b') && !said.contains("a\nb") && said.contains(r"a\nb\u{1b}[2J"), "{said}");
    assert_eq!(sandbox.logged("", "path")[0], "a\nb\x1b[2J");
}

#[test]
fn commands_work_from_a_directory_that_was_just_deleted() {
    let sandbox = mounted("mkdir sub; echo x > sub/f");
    assert_eq!(
        sandbox.in_dir("everfs mark m >&2; cd sub; rm -r ../sub; everfs restore . --at m >&2; cd $PWD; cat f"),
        "x\n"
    );
}

#[test]
fn an_ignore_file_from_windows_is_obeyed() {
    let sandbox = mounted(r"printf '*.log\r\n' | iconv -t UTF-16 > .everfsignore; touch a.log kept");
    assert_eq!(sandbox.logged("", "path"), [".everfsignore", "kept"]);
}

#[test]
fn a_mount_whose_socket_was_removed_can_still_be_unmounted() {
    let sandbox = mounted("true");
    sandbox.fails("echo x > d/f; rm run/everfs/*.sock; everfs -C d log", "everfs unmount");
    sandbox.sh("everfs unmount d");
    assert_eq!(sandbox.versions("f"), ["x\n"]);
}

#[test]
fn a_mark_that_is_set_anew_shows_its_new_moment() {
    let sandbox = mounted("echo one > f");
    sandbox.in_dir("everfs mark m; grep one .everfs/at/m/f; everfs mark --delete m; echo two > f; everfs mark m");
    sandbox.in_dir("sleep 1.1; grep two .everfs/at/m/f");
}

#[test]
fn a_command_that_waits_for_the_store_turns_to_the_mount_that_took_it() {
    let sandbox = mounted("echo one > f");
    let store = sandbox.status("d")["store"].as_str().unwrap().to_owned();
    let shown = sandbox.sh(&format!(
        "everfs unmount d; exec 3< {store}; flock 3; everfs show d/f 3<&- & sleep 1
        kill -STOP $!; exec 3<&-; everfs mount d >&2; kill -CONT $!; wait $!"
    ));
    assert_eq!(shown, "one\n");
}
