//! Which directory `mount` and `run` take, with which options, and what is said when none is mounted.

use everfs_testkit::fixtures::{recorded, repository, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output, mask};
use rstest::rstest;

#[rstest]
fn mount_takes_the_current_directory_or_the_recorded_one_around_it(sandbox: Sandbox) {
    sandbox.sh("mkdir -p d/sub");
    assert_output!(sandbox.dir("d").everfs("mount").succeeds(), @"recording [SANDBOX]/d");
    assert_output!(sandbox.dir("d/sub").everfs("mount").succeeds(), @"already recording [SANDBOX]/d");
    sandbox.everfs("unmount d").succeeds();
    assert_output!(
        sandbox.everfs("-C d/sub mount --json").succeeds(),
        @r#"{"path":"[SANDBOX]/d","mounted":true,"already":false}"#
    );
}

#[rstest]
#[case::no_options("")]
#[case::the_same_options("--channel main --max-size 10G --mountpoint d")]
#[case::foreground("--foreground")]
fn mounting_again_the_same_way_changes_nothing(#[case] options: &str) {
    let sandbox = recorded("");
    let pid = sandbox.pid("d");
    assert_output!(sandbox.everfs(&format!("mount d {options}")).succeeds(), @"already recording [SANDBOX]/d");
    assert_eq!(sandbox.pid("d"), pid);
}

#[rstest]
fn mounting_again_another_way_is_refused(
    #[values("--channel other", "--max-size 1G", "--allow-other", "--mountpoint m", "--store s")] options: &str,
) {
    recorded("").everfs(&format!("mount d {options}")).fails_with("is already mounted");
}

#[rstest]
fn options_are_remembered_until_they_are_reset(sandbox: Sandbox) {
    sandbox.sh("mkdir d; everfs mount d --mountpoint m --allow-other; everfs unmount m");
    assert_output!(sandbox.sh("everfs mount d --dev 2>&1; everfs mount d"), @"
    mounting as last time: --mountpoint [SANDBOX]/m --allow-other --dev; --reset forgets that
    recording [SANDBOX]/m
    already recording [SANDBOX]/m
    ");
    sandbox.sh("findmnt -no OPTIONS m | grep allow_other | grep -v nodev");
    sandbox.sh("everfs unmount m; everfs mount d --reset; everfs unmount d");
    assert_eq!(sandbox.everfs("mount d").remarks(), "");
    sandbox.sh("findmnt -no OPTIONS d | grep nodev | grep -v allow_other");
}

#[test]
fn a_run_in_a_part_of_a_repository_covers_all_of_it() {
    let sandbox = repository("");
    sandbox.sh("echo secret > r/.env");
    let run = sandbox.dir("r/src").everfs("run -- sh -c").arg("git rev-parse --show-prefix; rm ../.env").assert();
    assert_output!(run.stdout("src/\n").remarks(), @"
    recording [SANDBOX]/r
    everfs: run 1 changed 1 path; `everfs undo 1` takes it back
      delete    .env
    ");
    sandbox.everfs("-C r/src undo").succeeds();
    assert_eq!(sandbox.read("r/.env"), "secret\n");
}

#[rstest]
fn a_run_below_a_repository_that_holds_the_stores_takes_its_own_directory(sandbox: Sandbox) {
    sandbox.sh("git init -q .; mkdir d");
    sandbox.everfs("-C d run -- true").succeeds();
    assert!(sandbox.holds("mountpoint d"));
}

#[test]
fn mounting_a_part_of_a_repository_warns() {
    assert_output!(repository("").everfs("mount r/src").remarks(), @"
    warning: this is only a part of the Git repository [SANDBOX]/r, and Git does not look beyond a mount
    hint: unmount it and mount the whole repository, or set GIT_DISCOVERY_ACROSS_FILESYSTEM=1
    ");
}

#[rstest]
#[case::unmounted("everfs unmount d")]
#[case::dead("")]
fn reading_commands_say_when_nothing_is_being_recorded(#[case] unmount: &str) {
    let commands = ["log", "log f", "ops", "show f", "diff --from 0", "mark --list", "undo --list"];
    let sandbox = recorded("echo a > f");
    for command in commands {
        assert_eq!(sandbox.everfs(&format!("-C d {command}")).remarks(), "", "{command}");
    }
    if unmount.is_empty() {
        sandbox.kill("d");
    }
    sandbox.sh(unmount);
    let warning =
        "warning: [SANDBOX]/d is not being recorded now, so history may be behind; `everfs mount` starts it\n";
    for command in commands {
        assert_eq!(mask(&sandbox.everfs(&format!("-C d {command}")).remarks()), warning, "{command}");
    }
}

#[rstest]
fn runs_that_start_together_share_one_new_mount(sandbox: Sandbox) {
    sandbox.sh("mkdir d");
    let runs = ["a", "b", "c"].map(|name| sandbox.spawn(&format!("exec everfs -C d run -- touch {name}")));
    for run in runs {
        run.finish().success();
    }
    assert_eq!(sandbox.sh("ls d; grep -c \" $SCRATCH/d \" /proc/mounts"), "a\nb\nc\n1\n");
}

#[rstest]
fn a_directory_stands_for_its_mount_elsewhere(sandbox: Sandbox) {
    sandbox.sh("mkdir -p d/sub; everfs mount d --mountpoint m; everfs upgrade d");
    assert_eq!(sandbox.status("m")["upgrades"], 1);
    sandbox.everfs("unmount d/sub").fails_with("is not a mountpoint");
    sandbox.everfs("unmount d").succeeds();
    assert!(!sandbox.holds("mountpoint m"));

    sandbox.everfs("mount d").succeeds();
    sandbox.kill("m");
    assert_output!(sandbox.everfs("unmount d").remarks(), @"cleared the dead mount at [SANDBOX]/m");
}

#[rstest]
fn a_run_beside_the_mount_says_what_it_does_not_cover(sandbox: Sandbox) {
    sandbox.sh("mkdir d; everfs mount d --mountpoint m");
    assert_output!(sandbox.everfs("-C d run -- true").remarks(), @"
    warning: the run covers only the mount; what it changes in [SANDBOX]/d itself is (outside)
    everfs: run 1 changed nothing
    ");
}

#[rstest]
fn a_store_that_is_away_is_named(sandbox: Sandbox) {
    sandbox.sh("mkdir d; everfs mount d --store s; everfs unmount d; mv s away");
    assert_output!(sandbox.everfs("mount d").fails(), @"
    error: the store of this directory, [SANDBOX]/s, is missing
    hint: attach its disk, or give --store to start a new history
    ");
    sandbox.sh("everfs mount d --store s; everfs unmount d; everfs mount d");
}

#[test]
fn a_directory_that_takes_the_place_of_a_renamed_one_says_whose_history_it_has() {
    let sandbox = recorded("");
    sandbox.sh("everfs unmount d; mv d old; mkdir d");
    assert_output!(
        sandbox.everfs("mount d").remarks(),
        @"warning: this directory takes over the history of [SANDBOX]/old, which had its path"
    );
}

/// Until the kernel has the root's mode, it may refuse an ordinary user's first access.
#[rstest]
#[case::recording("mkdir -m 750 m; everfs mount m", "750\n")]
#[case::git("everfs git --repo r --mountpoint m", "555\n")]
#[case::workspace("everfs workspace m --repo r", "755\n")]
fn the_kernel_knows_the_mode_of_a_new_mount(repository: Sandbox, #[case] mount: &str, #[case] mode: &str) {
    repository.sh(mount);
    assert_eq!(repository.sh("stat --cached=always -c %a m"), mode);
}
