//! All that a confined command can change can be undone. Whatever one tries to harm lies in its sandbox.

use everfs_testkit::{Outcome, Sandbox, assert_output, assert_same, eventually};
use rstest::rstest;

use crate::kit::{HERE, StandIn, hooked, owners, project};

const REFUSAL: &str = "a command under `everfs run --confine` cannot do that";

/// `d` is mounted, and `outside` is a file beside it.
fn mounted() -> Sandbox {
    let sandbox = project("echo precious > notes; echo gone > old; echo untouched > ../outside");
    sandbox.everfs("mount d").succeeds();
    sandbox.in_dir("rm old");
    sandbox
}

/// `launcher` takes something away from the kernel, or makes root an ordinary user.
#[rstest]
#[case::as_root("")]
#[case::without_privileges("setpriv --bounding-set=-all,+setfcap --inh-caps=-all")]
#[case::by_landlock_alone(&format!("python3 {HERE}/without.py unshare"))]
fn rm_rf_of_the_home_directory_changes_only_the_recorded_one(#[case] launcher: &str) {
    let mut sandbox = project("");
    sandbox.set_env("XDG_DATA_HOME", "");
    sandbox.sh("cd home; mkdir -p project/src .keys papers; echo key > .keys/key; echo thesis > papers/thesis
        cd project; echo code > src/main; echo secret > .env; git init -q; git add src; git commit -qm one
        cp -a . ../../project-before; cp -a ../.keys ../papers ../../d");
    sandbox.everfs("mount home/project").succeeds();
    sandbox.everfs("sync home/project").succeeds();
    let store = sandbox.status("home/project")["store"].as_str().unwrap().to_owned();
    assert!(store.starts_with(sandbox.path("home/.local").to_str().unwrap()));

    let script = format!("test \"$HOME\" = \"$SCRATCH/home\"; {launcher} everfs run --confine -- rm -rf \"$HOME\"");
    let remarks = sandbox.dir("home/project").try_sh(&script).fails();
    assert!(remarks.contains(&format!("cannot remove '{store}/config.json'")), "{remarks}");
    assert_eq!(sandbox.sh("ls -A home/project"), "");
    for kept in [".keys", "papers"] {
        assert_same(&sandbox.tree(format!("home/{kept}")), &sandbox.tree(format!("d/{kept}")), kept);
    }

    sandbox.everfs("-C home/project undo").succeeds();
    sandbox.sh("diff -r project-before home/project; git -C home/project fsck; everfs -C home/project verify");
}

#[rstest]
fn nothing_outside_can_be_changed(
    #[values("", "setpriv --bounding-set=-all,+setfcap --inh-caps=-all")] launcher: &str,
) {
    let sandbox = mounted();
    let describe = "cat outside; stat -c '%a %u %y %h' outside; getfattr -d outside; ls";
    let before = sandbox.sh(describe);
    for attempt in [
        "echo x >> ../outside",
        "python3 -c 'import os; os.truncate(\"../outside\", 0)'",
        "touch ../new",
        "mv ../outside .",
        "ln ../outside $TMPDIR/link",
        "ln -sf ../outside link; echo x > link",
        "chmod 000 ../outside",
        "chown 1 ../outside",
        "touch -d yesterday ../outside",
        "setfattr -n user.a -v b ../outside",
        "mknod $TMPDIR/null c 1 3",
        "echo x >> $XDG_DATA_HOME/everfs/*/config.json",
    ] {
        sandbox.write("home/attempt", format!("if {attempt}; then echo done; else echo refused; fi"));
        let outcome = sandbox.in_dir(&format!("{launcher} everfs run --confine -- bash ../home/attempt"));
        assert_eq!(outcome, "refused\n", "{attempt}");
    }
    assert_eq!(sandbox.sh(describe), before);
}

#[test]
fn no_command_erases_or_ends_history_for_it() {
    let sandbox = mounted();
    sandbox.sh("mkdir other idle; everfs mount other; everfs mount idle; everfs unmount idle; everfs -C d mark kept
        everfs -C d backup file://$PWD/copy --key-file $PWD/key --wait; everfs workspace w --from d; echo > w/f");
    for command in [
        "prune --before now",
        "prune --max-size 1k",
        "forget old --yes",
        "upgrade",
        "mark --delete kept",
        "verify --repair",
        "restore old",
        "unmount",
        "disable",
        "backup --off",
        "backup file://$TMPDIR/copy --key-file $TMPDIR/key",
        "recover file://$SCRATCH/copy $TMPDIR/back --key-file ../key",
        "exec --at kept -- true",
        "bisect --good 1 -- true",
        "mount $TMPDIR",
        "-C ../w apply",
        "-C ../w discard --yes",
        "-C ../other prune --before now",
        "-C ../idle prune --before now",
        "drop ../idle --yes",
    ] {
        let remarks = sandbox.dir("d").try_sh(&format!("everfs run --confine -- sh -c 'everfs {command}'")).fails();
        assert!(remarks.contains(REFUSAL), "{command}: {remarks}");
    }
    assert_eq!(sandbox.versions("old"), ["gone\n"]);
    assert_eq!(sandbox.status("d")["upgrades"], 0);
    sandbox.sh("test -f w/f; everfs -C d backup --check");
}

/// The commands refuse by themselves, so only another client shows what the daemon does.
#[test]
fn the_daemon_itself_refuses_it() {
    let sandbox = mounted();
    sandbox.in_dir("everfs mark kept; everfs run -- true");
    let ask = |request: &str| {
        sandbox.in_dir(&format!(
            "everfs run --confine -- python3 {HERE}/ask.py $(findmnt -no SOURCE . | tail -1) '{request}'"
        ))
    };
    assert!(ask(r#"{"Service":"Locate"}"#).starts_with(r#"{"Ok""#));
    for request in [
        r#"{"Upgrade":""}"#,
        r#"{"Service":{"Prune":{"before":null,"max_size":1}}}"#,
        r#"{"Service":{"Forget":"old"}}"#,
        r#"{"Service":{"Unmark":"kept"}}"#,
        r#"{"Service":{"Verify":{"repair":true}}}"#,
        r#"{"Service":{"MendFromBackup":{"keys":null}}}"#,
        r#"{"Service":{"RunEnd":{"run":1,"status":9}}}"#,
        r#"{"Service":"Unguard"}"#,
    ] {
        let answer = ask(request);
        assert!(answer.contains(REFUSAL), "{request}: {answer}");
    }
    assert_eq!(sandbox.versions("old"), ["gone\n"]);
}

#[test]
fn it_cannot_end_the_turn_around_it() {
    let sandbox = hooked(&["claude"], "");
    sandbox.write("end", r#"{"hook_event_name":"Stop","session_id":"claude-session"}"#);
    StandIn::start(&sandbox, "claude").turn("one", "everfs run --confine -- everfs hook claude < ../end; echo > a");
    assert_eq!(owners(&sandbox), "a:1");
}

#[test]
fn it_is_kept_from_the_backup_and_its_key() {
    let sandbox = mounted();
    sandbox.sh("mkdir disk; everfs -C d backup file://$PWD/disk/copy --key-file $PWD/home/key --wait");
    sandbox.everfs("-C d run --confine --allow ../disk -- true").fails_with("could alter the history in");
    sandbox.everfs("-C d run --confine --allow ../home -- true").fails_with("could delete the backup's key");
}

#[test]
fn it_stays_confined_after_an_upgrade_and_after_its_command_has_ended() {
    let sandbox = mounted();
    let orphan = "read -r < ../go; everfs prune --before now 2> said; echo > $TMPDIR/f; echo $TMPDIR > temporary";
    sandbox.sh(&format!("mkfifo go; everfs -C d run --confine -- setsid -f bash -c '{orphan}' > /dev/null 2>&1"));
    sandbox.sh("everfs -C d upgrade; echo > go");
    eventually("the orphan is done", || sandbox.holds("test -s d/temporary"));
    assert!(sandbox.read("d/said").contains("cannot do that"));
    eventually("its temporary directory is gone", || sandbox.holds("test ! -e $(cat d/temporary)"));
}

#[test]
fn ordinary_work_goes_on() {
    let sandbox = mounted();
    sandbox.write(
        "work",
        "git init -q; mkdir a b; echo x > a/f; mv a/f b; chmod +x b/f; git add -A; git commit -qm one
        t=$(mktemp); echo y > $t; mv $t made; flock made true; sqlite3 db 'create table t(a)'
        cat ../outside > /dev/null; script -qec true /dev/null; echo $TMPDIR > /dev/stdout
        everfs show old --at 3 >&2; everfs log >&2; everfs status >&2; everfs mark here >&2",
    );
    sandbox.in_dir("everfs run --confine -- bash -e ../work > ../temporary; test ! -e $(cat ../temporary)");
    sandbox.everfs("-C d undo").succeeds();
    assert_eq!(sandbox.in_dir("ls"), "notes\n");
}

#[test]
fn allowed_files_and_directories_can_be_written() {
    let sandbox = mounted();
    sandbox.in_dir(
        "everfs run --confine --allow ../home --allow ../outside -- sh -ec 'echo a > ~/f; echo b > ../outside'",
    );
    assert_eq!(sandbox.sh("cat home/f outside"), "a\nb\n");
}

#[test]
fn what_would_break_the_promise_is_refused() {
    let sandbox = mounted();
    assert_output!(sandbox.everfs("-C d run --confine --allow .. -- touch ran").fails(), @"
    error: the command was not run: with [SANDBOX] it could alter the history in [SANDBOX]/data/everfs
    hint: allow only the directories that the command needs
    ");
    sandbox.everfs("-C d run --confine --allow ../missing -- touch ran").fails_with("it has to exist");
    sandbox.everfs("-C d run --allow ../home -- touch ran").exits_with(2);
    sandbox.sh("mkdir other; everfs mount other --store home/store");
    sandbox.everfs("-C d run --confine --allow ../home -- touch ran").fails_with("could alter the history in");
    sandbox.in_dir("mkdir inner; mount -t tmpfs none inner");
    sandbox.everfs("-C d run --confine -- touch ran").fails_with("which is not recorded");
    assert!(!sandbox.path("d/ran").exists());
}

#[test]
fn without_landlock_nothing_is_run() {
    let sandbox = project("");
    let script = format!("python3 {HERE}/without.py landlock everfs run --confine -- touch ran");
    assert_output!(sandbox.dir("d").try_sh(&script).fails(), @"
    error: the command was not run: this system lacks Landlock, or has one from before Linux 6.2
    hint: `landlock` has to be in /sys/kernel/security/lsm, and a container has to allow its system calls
    ");
    assert_eq!(sandbox.in_dir("ls -A"), "");
}

#[test]
fn without_namespaces_it_says_what_stays_open() {
    let script = format!("python3 {HERE}/without.py unshare everfs run --confine -- true");
    assert_output!(mounted().dir("d").try_sh(&script).remarks(), @"
    warning: the command can still change modes, owners, times and extended attributes anywhere (cannot make a mount namespace: Function not implemented)
    everfs: run 1 changed nothing
    ");
}

#[test]
fn an_allowed_path_or_tmpdir_inside_the_directory_changes_nothing() {
    let sandbox = mounted();
    sandbox
        .in_dir("mkdir sub tmp; TMPDIR=$PWD/tmp everfs run --confine --allow sub -- sh -ec 'ln notes sub; rm -r sub'");
    assert_eq!(sandbox.in_dir("everfs undo >&2; find sub tmp"), "sub\ntmp\n");
}
