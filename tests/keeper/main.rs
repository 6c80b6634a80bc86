//! A daemon that is killed is replaced, and the programs in its mount notice nothing.
//!
//! Calls that are under way survive from Linux 6.9 on, so these tests need that.

use everfs_testkit::fixtures::{git_mount, recorded, repository, sandbox, workspace};
use everfs_testkit::{Outcome, Sandbox, eventually};
use rstest::rstest;
use rustix::process::{Pid, Signal, kill_process};

fn signal(pid: i64, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Kills the daemon alone, and waits until the next one answers.
fn restart(sandbox: &Sandbox, mount: &str) {
    let dead = sandbox.pid(mount);
    signal(dead.into(), Signal::KILL);
    eventually("another daemon serves", || sandbox.pid(mount) != dead);
}

fn storm(sandbox: &mut Sandbox, mount: &str, kills: u32) {
    sandbox.set_timeout(std::time::Duration::from_secs(900 + 3 * u64::from(kills)));
    sandbox.write("storm.py", include_str!("storm.py"));
    sandbox.sh(&format!("python3 storm.py {mount} {kills}"));
    assert_eq!(sandbox.status(mount)["restarts"], kills);
}

fn storm_in_a_recording(mut sandbox: Sandbox, kills: u32) {
    storm(&mut sandbox, "d", kills);
    sandbox.assert_exact();
    // A change that was made and not yet journalled is still put down to its program.
    let processes = sandbox.logged("", "process");
    assert!(!processes.iter().any(|process| process == "(outside)"), "{}", sandbox.in_dir("everfs log | grep outside"));
}

#[rstest]
fn programs_in_a_recording_see_no_error_and_nothing_happens_twice(recorded: Sandbox) {
    storm_in_a_recording(recorded, 25);
}

#[rstest]
#[ignore = "takes minutes"]
fn a_recording_survives_a_thousand_kills(recorded: Sandbox) {
    storm_in_a_recording(recorded, 1000);
}

#[rstest]
#[case::briefly(25)]
#[ignore = "takes minutes"]
#[case::a_thousand_times(1000)]
fn programs_in_a_workspace_see_no_error_and_nothing_happens_twice(mut workspace: Sandbox, #[case] kills: u32) {
    storm(&mut workspace, "w", kills);
    let before = workspace.tree("w");
    workspace.sh("everfs unmount w; everfs workspace w");
    everfs_testkit::assert_same(&workspace.tree("w"), &before, "the resumed workspace");
}

/// A request that meets a missing page while its daemon is being killed is lost, with EIO.
#[rstest]
fn requests_are_read_into_pages_that_are_in_memory(workspace: Sandbox) {
    let pid = workspace.pid("w");
    let ready_buffers = format!(
        "awk '/^Size:/ {{ size = $2 }} /^Anonymous:/ && size > 16384 && $2 > 1024 {{ sum += $2 }}
              END {{ print int(sum / 1028) }}' /proc/{pid}/smaps"
    );
    eventually("four workers have their pages", || workspace.sh(&ready_buffers).trim().parse::<u32>().unwrap() >= 4);
}

#[rstest]
fn open_files_and_working_directories_in_a_git_mount_survive(git_mount: Sandbox) {
    let reader = git_mount.spawn(
        "cd m/branches/main/src; exec 3< numbers; echo ready; read -r
         cmp - $OLDPWD/r/src/numbers <&3; cat deep/er/file; ls $OLDPWD/m/branches",
    );
    reader.await_line("ready");
    restart(&git_mount, "m");
    reader.send("");
    reader.finish().stdout("ready\nsame\nmain\n").succeeds();
}

#[test]
fn a_working_directory_in_the_past_survives() {
    let sandbox = recorded("mkdir sub; echo old > sub/f");
    sandbox.in_dir("everfs mark m; echo new > sub/f");
    let reader = sandbox.spawn("cd d/.everfs/marks/m/sub; echo ready; read -r; cat f");
    reader.await_line("ready");
    restart(&sandbox, "d");
    reader.send("");
    reader.finish().stdout("ready\nold\n").succeeds();
}

#[test]
fn a_run_keeps_its_changes_through_a_restart() {
    let sandbox = recorded("echo kept > f");
    let run =
        sandbox.spawn("everfs -C d run -- bash -c 'touch before; echo ready; read -r; umask 0; touch after; rm f'");
    run.await_line("ready");
    restart(&sandbox, "d");
    run.send("");
    run.finish().succeeds();
    assert_eq!(sandbox.in_dir("stat -c %a after"), "666\n");
    assert_eq!(sandbox.in_dir("everfs undo > /dev/null; grep -r ''"), "f:kept\n");
}

#[rstest]
fn mounts_on_a_recorded_repository_outlive_its_daemon(repository: Sandbox) {
    repository.sh("git -C r gc -q; everfs mount r; everfs git --repo r --mountpoint m; everfs workspace w --repo r");
    repository.sh("cat m/HEAD/README w/README");
    restart(&repository, "r");
    repository.sh("cmp m/HEAD/src/numbers r/src/numbers; cmp w/src/numbers r/src/numbers");
}

#[rstest]
fn an_upgrade_replaces_a_keeper_that_was_killed(recorded: Sandbox) {
    restart(&recorded, "d");
    signal(recorded.status("d")["keeper_pid"].as_i64().unwrap(), Signal::KILL);
    eventually("status says so", || recorded.status("d")["keeper_pid"].is_null());
    recorded.everfs("upgrade d").succeeds();
    let holder = recorded.spawn(
        "exec 3> d/f 4< d/f; rm d/f; echo held >&3; everfs upgrade d >&2; echo ready; read -r; echo more >&3; cat <&4",
    );
    holder.await_line("ready");
    restart(&recorded, "d");
    holder.send("");
    holder.finish().stdout("ready\nheld\nmore\n").succeeds();
    let status = recorded.status("d");
    assert_eq!([&status["restarts"], &status["upgrades"]], [2, 2]);
}

#[test]
fn a_daemon_that_cannot_start_again_leaves_a_dead_mount_and_no_hang() {
    let sandbox = recorded("echo x > f");
    let store = sandbox.store();
    let daemon = sandbox.pid("d");
    sandbox.sh(&format!("mv {store}/head aside"));
    signal(daemon.into(), Signal::KILL);
    assert!(sandbox.sh("! stat -f d 2>&1").contains("onnect"));
    assert_eq!(sandbox.sh(&format!("mv aside {store}/head; everfs mount d >&2; cat d/f")), "x\n");
}

#[rstest]
fn a_daemon_that_keeps_crashing_is_given_up(recorded: Sandbox) {
    let log = recorded.status("d")["log"].as_str().unwrap().to_owned();
    // A crash that is reaped before the keeper has seen its cause does not count, so this may take more than five.
    eventually("the keeper gives up", || {
        if let Some(pid) = recorded.try_status("d").ok().and_then(|status| status["pid"].as_i64()) {
            let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::USR1);
        }
        recorded.read(&log).contains("failed 5 times in a row")
    });
    eventually("the mount is dead", || !recorded.holds("stat -f d"));
}

#[rstest]
fn the_foreground_process_stays_through_a_restart_and_passes_signals_on(sandbox: Sandbox) {
    let foreground = sandbox.spawn("mkdir d; exec everfs mount d --foreground");
    eventually("it is mounted", || sandbox.holds("mountpoint -q d"));
    restart(&sandbox, "d");
    foreground.signal(Signal::USR2);
    eventually("it is upgraded", || sandbox.status("d")["upgrades"] == 1);
    foreground.signal(Signal::TERM);
    foreground.finish().succeeds();
    assert!(!sandbox.holds("mountpoint -q d"));
}

#[rstest]
fn the_foreground_process_fails_when_daemon_and_keeper_are_killed(sandbox: Sandbox) {
    let foreground = sandbox.spawn("mkdir d; exec everfs mount d --foreground");
    eventually("it is mounted", || sandbox.holds("mountpoint -q d"));
    sandbox.kill("d");
    foreground.finish().exits_with(1);
}

#[rstest]
fn sigterm_ends_a_busy_mount_so_that_it_can_be_mounted_again(sandbox: Sandbox) {
    let foreground = sandbox.spawn("mkdir d; exec everfs mount d --foreground");
    eventually("it is mounted", || sandbox.holds("mountpoint -q d"));
    let shell = sandbox.spawn("cd d; echo saved > f; echo ready; read -r");
    shell.await_line("ready");
    foreground.signal(Signal::TERM);
    foreground.finish().succeeds();
    sandbox.everfs("mount d").succeeds();
    assert_eq!(sandbox.logged("f", "process"), ["bash"]);
}

#[rstest]
#[case::recording("mount r")]
#[case::git("git --repo r --mountpoint m")]
#[case::workspace("workspace w --repo r")]
fn a_daemon_keeps_none_of_its_callers_descriptors(repository: Sandbox, #[case] mount: &str) {
    repository.sh(&format!("flock lock everfs {mount}; flock -n lock true"));
}

#[test]
fn commands_reach_a_daemon_whose_runtime_directory_has_gone() {
    let sandbox = recorded("echo x > f");
    sandbox.sh("mv run/everfs gone; rm -r gone");
    assert_eq!(sandbox.logged("f", "kind"), ["create"]);
    sandbox.everfs("upgrade d").succeeds();
    restart(&sandbox, "d");
    assert!(sandbox.daemon_log("d").contains("this is restart 1"));
    sandbox.everfs("unmount d").succeeds();
    assert_eq!(sandbox.status("d")["mounted"], false);
}

#[rstest]
fn a_binary_that_dies_while_it_takes_over_leaves_the_old_one_serving(recorded: Sandbox) {
    recorded.write("fails", "#!/bin/sh\n[ \"$1\" = check-upgrade ] && exec everfs check-upgrade\nexit 1\n");
    let holder = recorded.spawn("exec 3> d/f; echo ready; read -r; echo after >&3");
    holder.await_line("ready");
    recorded.sh("chmod +x fails");
    recorded.everfs("upgrade d --binary fails").fails_with("the old binary is serving again");
    holder.send("");
    holder.finish().succeeds();
    assert_eq!(recorded.in_dir("everfs show f"), "after\n");
    let status = recorded.status("d");
    assert_eq!([&status["restarts"], &status["upgrades"]], [1, 0]);
}

#[test]
fn a_prune_that_its_daemon_died_over_says_so() {
    let sandbox = recorded("echo one > f");
    sandbox.in_dir("echo two > f; everfs sync");
    let daemon = sandbox.pid("d");
    // Pruning reads the pins, and waits at this one.
    let store = sandbox.store();
    sandbox.sh(&format!("mkdir -p {store}/pins; mkfifo {store}/pins/stall.pin"));
    let asked = sandbox.spawn("everfs -C d prune --before now");
    let stall = sandbox.spawn(&format!("exec 3> {store}/pins/stall.pin; rm {store}/pins/stall.pin; echo met; read -r"));
    stall.await_line("met");
    signal(daemon.into(), Signal::KILL);
    asked.finish().fails_with("must be made again");
}

#[rstest]
fn a_daemon_that_is_killed_while_it_ends_is_not_replaced(recorded: Sandbox) {
    let shell = recorded.spawn("cd d; echo ready; read -r");
    shell.await_line("ready");
    let daemon = recorded.pid("d");
    signal(daemon.into(), Signal::TERM);
    eventually("it is detached", || !recorded.holds("mountpoint -q d"));
    let _ = kill_process(Pid::from_raw(daemon).unwrap(), Signal::KILL);
    recorded.everfs("mount d").succeeds();
}
