//! `unmount` and `status` answer, and name what holds a mount.

use std::time::{Duration, Instant};

use everfs_testkit::fixtures::{recorded, repository, sandbox};
use everfs_testkit::{Background, Outcome, Sandbox, assert_output, eventually, mask};
use rstest::rstest;
use serde_json::json;

use crate::turns::take_turn;

/// A shell that has run `script`, and waits for its input to end.
fn shell_after<'a>(sandbox: &'a Sandbox, wrapper: &str, script: &str) -> Background<'a> {
    let shell = sandbox.spawn(&format!("exec {wrapper} bash -ec '{script}; echo ready; read -r || true'"));
    shell.await_line("ready");
    shell
}

/// Other tests make namespaces, which begin with a copy of every mount.
fn holder_kinds(sandbox: &Sandbox, mount: &str) -> Vec<String> {
    let status = sandbox.status(mount);
    let kinds = status["holders"].as_array().unwrap().iter().map(|holder| holder["kind"].as_str().unwrap().to_owned());
    kinds.filter(|kind| kind != "namespace").collect()
}

fn assert_unmounts_for_good(sandbox: &Sandbox, mount: &str) {
    sandbox.everfs("unmount").arg(mount).succeeds();
    assert_eq!(sandbox.status(mount)["mounted"], false);
    sandbox.everfs("mount").arg(mount).succeeds();
}

#[rstest]
#[case::bind_mount("mount --bind d other", "other", "bind_mount", "the bind mount at [SANDBOX]/other")]
#[case::bind_mount_of_a_part("mount --bind d/sub other", "other", "bind_mount", "the bind mount at [SANDBOX]/other")]
#[case::inner_mount("mount -t tmpfs none d/sub", "d/sub", "inner_mount", "the mount inside it at [SANDBOX]/d/sub")]
fn another_mount_is_named_and_nothing_is_unmounted(
    #[case] script: &str,
    #[case] other: &str,
    #[case] kind: &str,
    #[case] name: &str,
) {
    let _turn = take_turn();
    let sandbox = recorded("mkdir sub ../other");
    sandbox.sh(script);
    let refusal = mask(&sandbox.everfs("unmount d").fails());
    let hint = format!("hint: it is still mounted, and in use by {name}; unmount that first, then try again");
    assert_eq!(refusal.lines().last().unwrap(), hint);
    assert_eq!(holder_kinds(&sandbox, "d"), [kind]);
    sandbox.sh(&format!("mountpoint d; umount {other}"));
    assert_unmounts_for_good(&sandbox, "d");
}

#[test]
fn a_bind_mount_is_not_taken_for_the_mount() {
    let _turn = take_turn();
    let sandbox = recorded("mkdir ../other");
    sandbox.sh("mount --bind d other");
    assert_output!(sandbox.everfs("unmount other").fails(), @"
    error: [SANDBOX]/other is a bind mount of the everfs mount at [SANDBOX]/d
    hint: `umount` removes a bind mount
    ");
}

#[test]
fn a_container_is_named() {
    let _turn = take_turn();
    let sandbox = recorded("mkdir ../work");
    let container = shell_after(&sandbox, "unshare --mount", "mount --bind d work");
    assert_output!(sandbox.everfs("unmount d").fails(), @"
    error: cannot unmount [SANDBOX]/d: Device or resource busy
    hint: it is still mounted, and in use by the container of bash ([PID]), which has it at [SANDBOX]/work; stop the container, then try again
    ");
    assert_eq!(holder_kinds(&sandbox, "d"), ["container"]);
    container.finish().success();
    assert_unmounts_for_good(&sandbox, "d");
}

#[test]
fn a_namespace_with_an_unused_copy_is_named_and_does_not_keep_the_daemon() {
    let _turn = take_turn();
    let sandbox = recorded("");
    let bystander = shell_after(&sandbox, "unshare --mount", "true");
    sandbox.in_dir("echo last > f");
    let warning = sandbox.everfs("unmount d").remarks();
    assert!(warning.contains(&format!("the mount namespace of bash ({})", bystander.pid())), "{warning}");
    assert_eq!(sandbox.versions("f"), ["last\n"]);
    sandbox.everfs("mount d").succeeds();
}

#[rstest]
#[case::in_another_namespace("unshare --mount", "cd d")]
#[case::in_a_detached_bind_mount("", "mkdir other; mount --bind d other; cd other; umount -l $PWD")]
fn a_process_that_the_kernel_would_overlook_is_named(#[case] wrapper: &str, #[case] script: &str) {
    let _turn = take_turn();
    let sandbox = recorded("");
    let shell = shell_after(&sandbox, wrapper, script);
    sandbox.everfs("unmount d").fails_with(&format!("in use by bash ({});", shell.pid()));
    shell.finish().success();
    assert_unmounts_for_good(&sandbox, "d");
}

#[test]
fn a_workspace_that_has_mapped_its_repository_is_named() {
    let sandbox = repository("");
    sandbox.sh("git -C r gc -q; everfs mount r; everfs workspace w --repo r; cat w/README");
    assert_output!(sandbox.everfs("unmount r").fails(), @"
    error: cannot unmount [SANDBOX]/r: Device or resource busy
    hint: it is still mounted, and in use by the workspace or Git mount at [SANDBOX]/w; unmount that first, then try again
    ");
    sandbox.everfs("unmount w").succeeds();
    assert_unmounts_for_good(&sandbox, "r");
}

#[test]
fn a_suspended_daemon_holds_up_no_answer() {
    let sandbox = recorded("mkdir sub");
    let shell = shell_after(&sandbox, "", "cd d");
    let pid = sandbox.pid("d");
    sandbox.sh(&format!("kill -STOP {pid}"));

    let start = Instant::now();
    let status = sandbox.everfs("status d/never-looked-up").assert().code(1);
    let shown = String::from_utf8_lossy(&status.get_output().stdout).into_owned();
    assert!(shown.contains(&format!("holders        bash ({})\n", shell.pid())), "{shown}");
    assert_eq!(
        status.fails(),
        format!(
            "error: the daemon of this mount, pid {pid}, has been suspended\nhint: `kill -CONT {pid}` lets it go on\n"
        )
    );
    sandbox.everfs("unmount d").fails_with(&format!("has been suspended, and it is in use by bash ({})", shell.pid()));
    assert!(mask(&sandbox.everfs("list").succeeds()).contains("record     stuck      [SANDBOX]/d\n"));
    assert!(start.elapsed() < Duration::from_secs(30), "{:?}", start.elapsed());

    sandbox.sh(&format!("kill -CONT {pid}"));
    shell.finish().success();
    assert_unmounts_for_good(&sandbox, "d");
}

#[test]
fn a_daemon_that_never_answers_holds_up_no_answer() {
    let sandbox = recorded("");
    let silent = sandbox.spawn(
        r#"exec python3 -c "
import glob, os, socket, sys
[path] = glob.glob('run/everfs/*.sock'); os.remove(path)
s = socket.socket(socket.AF_UNIX); s.bind(path); s.listen(); print('ready', flush=True); sys.stdin.read()""#,
    );
    silent.await_line("ready");
    let status = sandbox.spawn("exec everfs status d");
    sandbox.everfs("unmount d").fails_with("is busy or stuck");
    status.finish().fails_with("is busy or stuck");
    assert!(sandbox.holds("mountpoint d"));
}

#[test]
fn status_tells_the_programs_beneath_from_those_in_the_mount() {
    let _turn = take_turn();
    let sandbox = sandbox();
    sandbox.sh("mkdir -p d/sub work");
    let shell = shell_after(&sandbox, "", "cd d/sub");
    let container = shell_after(&sandbox, "unshare --mount", "mount --bind d work; cd work");
    sandbox.everfs("mount d").succeeds();
    let _inside = shell_after(&sandbox, "", "cd d/sub");
    assert_eq!(
        sandbox.status("d")["beneath"],
        json!([{"pid": shell.pid(), "name": "bash"}, {"pid": container.pid(), "name": "bash"}])
    );
    assert_eq!(holder_kinds(&sandbox, "d"), ["process"]);
}

#[test]
fn a_daemon_that_is_told_to_end_logs_who_holds_its_mount() {
    let sandbox = recorded("");
    let shell = shell_after(&sandbox, "", "cd d");
    let log = sandbox.status("d")["log"].as_str().unwrap().to_owned();
    sandbox.sh(&format!("kill {}", sandbox.pid("d")));
    let line = format!("in use by bash ({})", shell.pid());
    eventually("the shell is logged", || sandbox.read(&log).contains(&line));
}

#[test]
fn a_run_says_that_it_does_not_cover_a_mount_inside_and_reverts_leave_that_alone() {
    let sandbox = repository("");
    sandbox.sh("everfs mount r; everfs -C r mark before; everfs workspace r/.wt/a --repo r; echo work > r/.wt/a/new");
    assert_output!(sandbox.everfs("-C r run -- touch outer .wt/a/inner").remarks(), @"
    warning: the run does not cover the mount at [SANDBOX]/r/.wt/a; what it changes there cannot be undone
    everfs: run 1 changed 1 path; `everfs undo 1` takes it back
      create    outer
    ");
    sandbox.sh("everfs -C r undo || true; test ! -e r/outer; everfs -C r restore --at before || true");
    assert_eq!(sandbox.sh("mountpoint -q r/.wt/a; cat r/.wt/a/{new,inner,README}"), "work\ntwo\n");
}

#[test]
fn an_undo_does_not_claim_to_have_taken_back_what_was_done_in_a_mount_inside() {
    let sandbox = recorded("mkdir inner");
    sandbox.sh("mount -t tmpfs none d/inner; touch d/inner/f; everfs -C d run -- rm inner/f");
    assert_output!(sandbox.everfs("-C d undo").fails(), @"
    error: nothing was undone, and run 1 does not cover the mount at [SANDBOX]/d/inner
    hint: what is changed in another mount has no history here
    ");
}

#[test]
fn a_daemon_that_is_told_to_end_logs_the_container_that_holds_its_mount() {
    let _turn = take_turn();
    let sandbox = recorded("mkdir ../work");
    let container = shell_after(&sandbox, "unshare --mount", "mount --bind d work");
    let log = sandbox.status("d")["log"].as_str().unwrap().to_owned();
    sandbox.sh(&format!("kill {}", sandbox.pid("d")));
    let name = format!("the container of bash ({})", container.pid());
    eventually("the container is logged", || sandbox.read(&log).contains(&name));
}

#[test]
fn the_daemon_of_a_detached_mount_is_named() {
    let _turn = take_turn();
    let sandbox = recorded("");
    let shell = shell_after(&sandbox, "", "cd d");
    let pid = sandbox.pid("d");
    let mut cause = format!("is in use by the daemon of a detached mount, pid {pid}");
    if sandbox.holds(&format!("grep -rs fuse_connection /proc/{pid}/fdinfo | grep -q .")) {
        cause += &format!(", which still serves bash ({})", shell.pid());
    }
    sandbox.sh("umount -l d");
    for command in ["mount d", "unmount d", "-C d log"] {
        sandbox.everfs(command).fails_with(&cause);
    }
    let warnings = sandbox.status("d")["warnings"].to_string();
    assert!(warnings.contains(&cause), "{warnings}");
    shell.finish().success();
    sandbox.everfs("mount d").succeeds();
}

#[test]
fn a_mount_waits_for_a_daemon_that_has_been_told_to_end() {
    let sandbox = recorded("");
    let _shell = shell_after(&sandbox, "", "cd d");
    sandbox.sh(&format!("kill {}", sandbox.pid("d")));
    eventually("it is detached", || !sandbox.holds("mountpoint d"));
    assert_output!(sandbox.everfs("mount d").succeeds(), @"recording [SANDBOX]/d");
}

#[test]
fn an_idle_container_that_was_given_the_directory_is_beneath_and_the_daemon_never_is() {
    let _turn = take_turn();
    let sandbox = sandbox();
    sandbox.sh("mkdir d work");
    let container = shell_after(&sandbox, "unshare --mount", "mount --bind d work");
    let warning = sandbox.everfs("mount d").remarks();
    assert!(warning.contains(&format!("beneath the mount: bash ({})\n", container.pid())), "{warning}");
    sandbox.sh("rm -r run");
    assert_eq!(sandbox.status("d")["beneath"], json!([{"pid": container.pid(), "name": "bash"}]));
}

#[rstest]
fn a_suspended_daemon_is_named_and_nothing_is_half_done(sandbox: Sandbox) {
    crate::login::enable(&sandbox, "d");
    let pid = sandbox.pid("d");
    sandbox.sh(&format!("kill -STOP {pid}"));
    for command in ["-C d run -- true", "-C d log", "upgrade d", "disable d"] {
        sandbox.everfs(command).fails_with("has been suspended");
    }
    sandbox.sh(&format!("kill -CONT {pid}"));
    assert_eq!(sandbox.status("d")["upgrades"], 0);
    assert_eq!(sandbox.everfs("disable d --json").json()[0]["mounted"], false);
}
