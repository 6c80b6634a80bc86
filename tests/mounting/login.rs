//! `enable`, `disable` and `mount --all` without systemd. `make login-test` tries them with it.

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

pub(crate) fn enable(sandbox: &Sandbox, dir: &str) -> String {
    std::fs::create_dir_all(sandbox.path(dir)).unwrap();
    sandbox.everfs("enable").arg(dir).fails_with("no systemd")
}

#[rstest]
fn without_systemd_enable_records_and_says_what_is_left_to_do(sandbox: Sandbox) {
    assert_output!(enable(&sandbox, "d"), @"
    error: [SANDBOX]/d is being recorded and is enabled, but this session has no systemd to mount it at login
    hint: put `everfs mount --all` in ~/.profile
    ");
    assert_output!(sandbox.sh("everfs list | grep $SCRATCH"), @"record     mounted    [SANDBOX]/d  (enabled)");
    assert_output!(sandbox.sh("grep -hE '^(Type|Exec|Env)' config/systemd/user/default.target.wants/*"), @"
    Type=notify
    Environment=XDG_DATA_HOME=[SANDBOX]/data
    ExecStart=:[SANDBOX]/bin/everfs mount --foreground [SANDBOX]/d
    ExecReload=:[SANDBOX]/bin/everfs upgrade [SANDBOX]/d
    ");
}

#[rstest]
fn a_directory_that_cannot_be_mounted_is_not_enabled(sandbox: Sandbox) {
    sandbox.sh("mkdir -p d/.everfs");
    sandbox.everfs("enable d").fails_with("which the mount would hide");
    sandbox.everfs("enable missing").fails_with("No such file");
    assert_eq!(sandbox.sh("find config ! -type d"), "");
    assert_output!(sandbox.everfs("mount --all").remarks(), @"no directory is enabled; `everfs enable DIR` adds one");
}

#[rstest]
fn mount_all_goes_on_after_a_failure_and_names_it(sandbox: Sandbox) {
    for dir in ["a", "b 100%", "c"] {
        enable(&sandbox, dir);
    }
    sandbox.sh("everfs unmount a; rmdir a; everfs unmount 'b 100%'");
    let all = sandbox.everfs("mount --all").assert();
    assert_output!(String::from_utf8_lossy(&all.get_output().stdout), @"
    recording [SANDBOX]/b 100%
    already recording [SANDBOX]/c
    ");
    assert_output!(all.fails(), @"
    error: cannot open [SANDBOX]/a: No such file or directory
    error: [SANDBOX]/a could not be mounted
    error: not being recorded: [SANDBOX]/a
    hint: `everfs disable DIR` leaves a directory out from now on
    ");
    sandbox.sh("everfs disable a; everfs mount --all");
}

#[rstest]
fn an_instance_of_the_packaged_unit_counts_as_enabled(sandbox: Sandbox) {
    sandbox.sh(r#"mkdir -p a-b config/systemd/user/default.target.wants; name=${SCRATCH#/}/a-b; name=${name//-/\\x2d}
        ln -s /usr/lib/systemd/user/everfs@.service "config/systemd/user/default.target.wants/everfs@${name//\//-}.service""#);
    assert_output!(sandbox.everfs("mount --all").succeeds(), @"recording [SANDBOX]/a-b");
}

#[rstest]
fn disable_unmounts_unless_the_directory_is_in_use(sandbox: Sandbox) {
    enable(&sandbox, "d");
    assert_output!(sandbox.in_dir("everfs disable 2>&1; test -d .everfs"), @"
    warning: it is still mounted, and in use by bash ([PID]); leave the directory or end them, then try again
    [SANDBOX]/d is recorded until it is unmounted, and will not be mounted at login
    ");
    sandbox.everfs("disable d").fails_with("is not enabled");
    enable(&sandbox, "d");
    assert_eq!(sandbox.everfs("disable d --json").json()[0]["mounted"], false);
    assert!(!sandbox.holds("mountpoint d"));
    assert_eq!(sandbox.sh("find config ! -type d"), "");
}

#[rstest]
fn a_directory_whose_parent_is_renamed_is_not_passed_off_as_enabled(sandbox: Sandbox) {
    enable(&sandbox, "p/d");
    sandbox.sh("mv p q");
    assert_output!(sandbox.sh("everfs list | grep $SCRATCH"), @"record     mounted    [SANDBOX]/q/d");
    sandbox.everfs("mount --all").fails_with("has been moved, so a login will not mount it");
    sandbox.everfs("disable p/d").succeeds();
    enable(&sandbox, "q/d");
    assert_output!(sandbox.sh("everfs list | grep $SCRATCH"), @"record     mounted    [SANDBOX]/q/d  (enabled)");
}
