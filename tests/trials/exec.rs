//! Running a command in a copy of one moment.

use everfs_testkit::{Outcome, assert_output, assert_same, eventually};
use rstest::rstest;
use rustix::process::Signal;

use crate::{leftovers, recorded};

#[test]
fn the_command_sees_the_past_at_the_directorys_own_path_and_changes_nothing() {
    let sandbox = recorded("mkdir src node_modules; echo past > src/f; echo old > node_modules/dep");
    sandbox.in_dir("echo present > src/f; echo new > node_modules/dep; touch later");
    let before = sandbox.tree("d");
    let script =
        "pwd; cat $SCRATCH/d/src/f ../node_modules/dep -; ls ..; echo ruined | tee f > ../node_modules/dep; exit 3";
    let mut exec = sandbox.everfs("-C d/src exec --at good -- sh -c");
    let output = exec.arg(script).write_stdin("input\n").assert().code(3).stderr("").get_output().stdout.clone();
    assert_output!(String::from_utf8(output).unwrap(), @"
    [SANDBOX]/d/src
    past
    new
    input
    node_modules
    src
    ");
    assert_same(&sandbox.tree("d"), &before, "the directory");
    assert_eq!(leftovers(&sandbox), "");
}

#[test]
fn mistakes_get_a_clear_error() {
    let sandbox = recorded("touch f");
    sandbox.sh("mkdir d/later");
    assert_output!(sandbox.everfs("-C d exec --at good -- nothing").exits_with(127), @"error: cannot run nothing: No such file or directory");
    assert_output!(sandbox.everfs("-C d exec --at good -- ./f").exits_with(126), @"error: cannot run ./f: Permission denied");
    sandbox.everfs("-C d/later exec --at good -- true").fails_with("later did not exist at");
    sandbox.everfs("-C d exec --at nonsense -- true").fails_with("there is no mark named nonsense");
    sandbox.everfs("exec --at now -- true").fails_with("is not in a recorded directory");
    let reply = sandbox.everfs("-C d exec --at now --json -- true").json();
    assert_eq!((&reply[0]["status"], &reply[0]["in_place"]), (&0.into(), &true.into()));
    assert_eq!(leftovers(&sandbox), "");
}

/// `inner` runs as root of a user namespace, with `d` mounted there.
fn in_user_namespace(inner: &str) -> String {
    let sandbox = recorded("true");
    sandbox.write(
        "script",
        format!(
            "mkdir n; echo past > n/f; everfs mount n > /dev/null; trap 'umount -l $SCRATCH/n' EXIT
            everfs -C n mark good > /dev/null; echo present > n/f; {inner}"
        ),
    );
    sandbox.sh("unshare --map-root-user --mount bash -eu script 2>&1")
}

#[test]
fn without_namespaces_it_warns_and_runs_the_command_elsewhere() {
    let said = in_user_namespace(
        "echo 0 | tee /proc/sys/user/max_{mnt,user}_namespaces > /dev/null; everfs -C n exec --at good -- cat f $PWD/n/f",
    );
    assert_output!(said, @"
    warning: the copy cannot appear at [SANDBOX]/n, as there is no user namespace: No space left on device
    hint: whatever knows that path, such as a virtual environment, reads and writes the present files
    past
    present
    ");
}

#[test]
fn what_the_command_leaves_running_does_not_keep_the_copy() {
    let sandbox = recorded("touch f");
    sandbox.sh("everfs -C d exec --at good -- sh -c 'sleep 600 > /dev/null 2>&1 &'");
    assert_eq!(leftovers(&sandbox), "");
}

#[test]
fn the_copy_outlives_the_death_of_its_daemon() {
    let sandbox = recorded("echo past > f; echo unread > g");
    let script = r#"kill -9 $(everfs status --json | grep -oP '"pid":\K\d+' | head -n 1)
        until cat g 2> /dev/null; do sleep 0.1; done"#;
    assert_eq!(sandbox.everfs("-C d exec --at good -- bash -c").arg(script).succeeds(), "unread\n");
    assert_eq!(leftovers(&sandbox), "");
}

#[rstest]
#[case::exec("exec --at good")]
#[case::bisect("bisect --good good")]
fn an_interruption_ends_the_command_and_leaves_nothing(
    #[case] command: &str,
    #[values(Signal::INT, Signal::TERM, Signal::HUP, Signal::KILL)] signal: Signal,
) {
    let sandbox = recorded("touch f");
    sandbox.in_dir("echo 1 > f; echo 2 > f; echo 3 > f");
    let running =
        sandbox.spawn(&format!("exec everfs -C d {command} -- sh -c 'echo $$ >> $SCRATCH/pid; exec sleep 600'"));
    eventually("the command runs", || sandbox.holds("test -s pid"));
    running.signal(signal);
    let status = running.finish().get_output().status;
    if signal != Signal::KILL {
        assert_eq!(status.code(), Some(128 + signal.as_raw()));
        assert_eq!(leftovers(&sandbox), "");
    }
    eventually("all has gone", || leftovers(&sandbox).is_empty());
    assert_eq!(sandbox.read("pid").lines().count(), 1);
}
