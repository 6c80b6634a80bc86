//! `prune`, `forget` and the size limit.

use std::path::Path;

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, Tree, assert_output, assert_same, eventually};
use rstest::rstest;

/// Whether `needle` is in any file below `dir`, as it is or inside a zstd frame.
fn has_trace(dir: &Path, needle: &str) -> bool {
    dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).any(|path| match std::fs::read(&path) {
        Ok(bytes) => contains(&bytes, needle) || zstd_frames(&bytes).any(|plain| contains(&plain, needle)),
        Err(_) => path.is_dir() && has_trace(&path, needle),
    })
}

fn contains(bytes: &[u8], needle: &str) -> bool {
    bytes.windows(needle.len()).any(|window| window == needle.as_bytes())
}

/// As much as can be unpacked from wherever a zstd frame seems to start.
fn zstd_frames(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let starts = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(&[0x28, 0xb5, 0x2f, 0xfd]));
    starts.map(|at| {
        let mut plain = Vec::new();
        let _ = std::io::copy(&mut zstd::Decoder::new(&bytes[at..]).unwrap().single_frame(), &mut plain);
        plain
    })
}

#[test]
fn forget_leaves_no_trace_of_a_secret_and_loses_nothing_else() {
    let sandbox = recorded("mkdir conf; echo KEY=hunter2-a > conf/.env; echo other > other");
    sandbox.in_dir(
        "everfs mark early; (echo KEY=hunter2-b; seq 9000) > conf/.env; sed -i s/-b/-c/ conf/.env; everfs sync
         mv conf/.env backup; echo more >> other; cat .everfs/marks/early/conf/.env",
    );
    let store = sandbox.path(sandbox.store());
    // The search must be able to see into each part of the store.
    assert!(has_trace(&store.join("journal-0"), "hunter2-a"));
    assert!(has_trace(&store.join("packs"), "hunter2-c"));
    assert!(has_trace(&store.join("pijul"), "hunter2-b"));
    assert_output!(sandbox.everfs("-C d forget conf/.env").fails(), @"
    error: forgetting conf/.env erases all its versions, and cannot be undone
    hint: add --yes to go ahead
    ");
    assert_output!(sandbox.everfs("-C d forget conf/.env --yes").fails(), @"
    error: conf/.env lives on as backup and is recorded, so it would only be recorded again
    hint: delete it, or list it in .everfsignore, first
    ");
    assert_output!(sandbox.in_dir("rm backup; everfs forget conf/.env --yes 2>&1"), @"
    warning: the Pijul repository was rewritten; clones of it must be made again, and those that exist keep what was forgotten
    warning: Git commits and backups keep it too; revoke a secret that has leaked
    warning: also erased its versions under the name backup
    warning: also erased it from the mark early
    forgot conf/.env: [N] opcodes erased
    ");
    assert!(!has_trace(&store, "hunter2"));
    sandbox.try_sh("cat d/.everfs/marks/early/conf/.env").fails_with("conf/.env");
    assert_eq!(sandbox.versions("other"), ["other\n", "other\nmore\n"]);
    sandbox.assert_exact();
}

#[test]
fn forget_takes_an_ignored_file_and_names_copies() {
    let sandbox = recorded("echo hunter2 > .env; cp .env copy");
    let said = sandbox.in_dir("echo .env > .everfsignore; everfs forget .env --yes 2>&1; cat .env");
    assert_output!(said, @"
    warning: the Pijul repository was rewritten; clones of it must be made again, and those that exist keep what was forgotten
    warning: Git commits and backups keep it too; revoke a secret that has leaked
    warning: copy had the same content, and is still in history; forget it too
    forgot .env: [N] opcodes erased
    hunter2
    ");
}

#[test]
fn prune_returns_space_and_keeps_marks() {
    let sandbox = recorded("echo first > small; mkdir empty; ln small twin");
    let first = sandbox.tree("d");
    sandbox.in_dir("everfs mark first; for i in $(seq 8); do head -c 2M /dev/urandom > big; everfs sync; done");
    let pruned = &sandbox.logged("big", "seq")[2];
    let before = sandbox.status("d")["store_bytes"].as_u64().unwrap();
    let said = sandbox.in_dir("everfs mark cut >&2; echo later >> small; everfs prune --before cut 2>&1");
    // The sizes and the seq in these messages vary.
    assert!(said.contains("clones of it must be made again"), "{said}");
    assert!(sandbox.status("d")["store_bytes"].as_u64().unwrap() < before - (28 << 20));
    sandbox.everfs(&format!("-C d show big --at {pruned}")).fails_with("has been pruned");
    sandbox.in_dir("everfs replay ../first --at first; everfs show small --at cut | cmp - ../first/small");
    assert_same(&sandbox.tree("first"), &first, "the mark after pruning");
    assert!(sandbox.dir("d").everfs("prune --before cut").succeeds().starts_with("nothing to prune"));
    sandbox.assert_exact();
}

#[test]
fn the_size_limit_never_takes_the_last_seven_days_and_names_the_runaway() {
    let sandbox = recorded("echo precious > f");
    let said = sandbox
        .in_dir("rm f; for i in 1 2 3; do head -c 3M /dev/urandom > runaway; done; everfs prune --max-size 8M 2>&1");
    // The other sizes in these messages vary.
    assert!(said.contains("nothing to prune") && said.contains("runaway (9.00 MiB)"), "{said}");
    assert!(sandbox.status("d")["warnings"][0].as_str().unwrap().contains("runaway"));
    assert!(sandbox.sh("cat run/everfs/*.log").contains("runaway"));
    assert_eq!(sandbox.versions("f"), ["precious\n"]);
}

#[test]
fn a_kill_in_the_middle_of_prune_or_forget_loses_nothing_else() {
    let sandbox = recorded("for i in $(seq 200); do seq $i 3000 > f$i; done");
    let first = sandbox.tree("d");
    sandbox.dir("d").everfs("mark first").succeeds();
    // The kills pile up on one store, so these are rounds and not cases.
    for (round, stage) in (0..).zip(STAGES) {
        kill_at(&sandbox, round, "prune --before now", stage, &first);
    }
    for (round, stage) in (STAGES.len()..).zip(STAGES) {
        kill_at(&sandbox, round, "forget secret --yes", stage, &first);
        // It finds nothing if the killed command had already committed.
        let _ = sandbox.everfs("-C d forget secret --yes").assert();
        assert!(!has_trace(Path::new(&sandbox.store()), &format!("hunter{round}")), "{stage}");
    }
}

/// Each of these files shows that a command which rewrites the store has reached another stage.
const STAGES: [&str; 3] = ["! test -e pijul", "test $(echo journal-* | wc -w) = 2", "! test -e index.sqlite"];

/// Records a secret, kills the daemon once `command` has reached `stage`, and checks that nothing else was lost.
fn kill_at(sandbox: &Sandbox, round: usize, command: &str, stage: &str, first: &Tree) {
    let store = sandbox.store();
    let pid = sandbox.pid("d");
    sandbox.sh(&format!(
        "(echo hunter{round}; head -c 3M /dev/urandom) > d/secret; rm d/secret; echo {round} >> d/f1; everfs sync d"
    ));
    // A stage is soon over, so the script that sees it holds the daemon there.
    let watcher = sandbox.spawn(&format!(
        "everfs -C d {command} & until (cd {store}; {stage}) || ! kill -0 $!; do :; done
         kill -STOP {pid}; echo stopped; wait || true"
    ));
    watcher.await_line("stopped");
    sandbox.kill_daemon(pid);
    watcher.finish().succeeds();
    sandbox.everfs("mount d").succeeds();
    sandbox.everfs(&format!("-C d replay ../r{round} --at first")).succeeds();
    assert_same(&sandbox.tree(format!("r{round}")), first, stage);
    sandbox.assert_exact();
}

#[test]
fn forget_follows_a_moved_file_through_an_editor_s_save_and_into_salvaged_copies() {
    let sandbox = recorded("echo hunter2 > .env");
    let store = sandbox.store();
    sandbox.in_dir(&format!(
        "mkdir {store}/damaged-raw-1; cp .env {store}/damaged-raw-1/00000000
         mv .env backup; sed -i s/$/!/ backup; rm backup; everfs forget .env --yes"
    ));
    assert!(!has_trace(Path::new(&store), "hunter2"));
}

#[rstest]
fn past_the_size_limit_old_history_goes_by_itself_but_not_marks_or_the_last_week(sandbox: Sandbox) {
    sandbox.write("faked.sh", everfs_testkit::FAKED);
    sandbox.sh("mkdir d; echo marked > d/f
         . ./faked.sh; ago() { faked FAKETIME=-$1 everfs ${@:2}; }
         ago 30d mount d; everfs -C d mark old; everfs unmount d
         for day in 20 19 18 17 8; do head -c 20M /dev/urandom > d/big; ago ${day}d sync d; done
         echo recent > d/f; rm d/big; ago 3d sync d; echo now > d/f; everfs mount d --max-size 60M");
    eventually("it has pruned", || sandbox.sh("cat run/everfs/*.log").contains("was pruned"));
    assert!(sandbox.status("d")["store_bytes"].as_u64().unwrap() < 60 << 20);
    sandbox.everfs("-C d show big --at 18d").fails_with("has been pruned");
    assert_eq!(
        sandbox.in_dir("everfs show f --at old; everfs show f --at 2d; everfs show big --at 5d | wc -c"),
        "marked\nrecent\n20971520\n"
    );
    sandbox.assert_exact();
}

#[test]
fn a_file_deleted_in_a_pruned_stretch_is_listed_with_a_moment_that_has_it() {
    let sandbox = recorded("echo x > f");
    sandbox.in_dir("everfs mark m; touch a b; rm f; touch c; everfs prune --before now");
    assert_eq!(
        sandbox.dir("d").everfs(&format!("show f --at {}", sandbox.logged("--deleted", "last_seq")[0])).succeeds(),
        "x\n"
    );
}
