//! Callers and daemons in different pid namespaces.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Background, Outcome, Sandbox};
use rstest::rstest;

use crate::last_author;

#[test]
fn a_run_in_a_pid_namespace_of_its_own_owns_its_changes() {
    let sandbox = recorded("echo only > notes");
    sandbox.sh("unshare --pid --fork --mount-proc everfs -C d run -- rm notes");
    assert_eq!(last_author(&sandbox, "notes"), "rm 1");
    sandbox.in_dir("everfs undo");
    assert_eq!(sandbox.read("d/notes"), "only\n");
}

/// Mounts `d` in a pid namespace and runs `script` there, which must wait for its input to end.
/// The link `inside` leads to the sandbox as the namespace sees it.
fn in_container<'a>(sandbox: &'a Sandbox, script: &str) -> Background<'a> {
    sandbox.sh("mkdir d; seq 5 > d/f");
    sandbox.write("inside.sh", format!("everfs mount d > /dev/null; trap 'everfs unmount d' EXIT; {script}"));
    let container = sandbox.spawn("exec unshare --pid --fork --kill-child --mount-proc bash -e inside.sh");
    container.await_line("ready");
    sandbox.sh(&format!("ln -s /proc/{}/root$PWD inside", container.pid()));
    container
}

#[rstest]
fn a_caller_outside_the_daemon_s_namespace_is_unknown_and_its_edit_is_kept(sandbox: Sandbox) {
    let container = in_container(
        &sandbox,
        "everfs -C d run -- sh -c 'sed -i s/1/agent/ f; exec 3<> f; echo ready; cat'; everfs -C d undo",
    );
    sandbox.sh("echo mine >> inside/d/f");
    container.finish().success();
    assert_eq!(sandbox.read("d/f"), "1\n2\n3\n4\n5\nmine\n");
    assert_eq!(sandbox.logged("f", "process")[..3], ["(import)", "sed", "(unknown)"]);
}

#[rstest]
fn a_run_that_the_daemon_cannot_see_is_refused(sandbox: Sandbox) {
    let container = in_container(&sandbox, "echo ready; cat");
    let enter = format!("nsenter --target {} --mount", container.pid());
    // The namespace's /proc does not have this process, so it gets one that does.
    let said = sandbox.try_sh(&format!("{enter} unshare --mount-proc everfs -C $PWD/d run -- rm f")).fails();
    assert!(said.contains("the daemon cannot see its processes"), "{said}");
    container.finish().success();
    assert!(sandbox.path("d/f").exists());
}
