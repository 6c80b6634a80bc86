//! `prune`, `forget` and the size limit.

use std::path::Path;

use crate::model::{assert_same, snapshot};
use crate::mounted;

/// Whether `needle` is in any file below `dir`, as it is or inside a zstd frame.
fn holds(dir: &Path, needle: &[u8]) -> bool {
    let has = |bytes: &[u8]| bytes.windows(needle.len()).any(|window| window == needle);
    dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        let Ok(bytes) = std::fs::read(&path) else { return path.is_dir() && holds(&path, needle) };
        let frames = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(&[0x28, 0xb5, 0x2f, 0xfd]));
        let unpack = |at| {
            let mut plain = Vec::new();
            let _ = std::io::copy(&mut zstd::Decoder::new(&bytes[at..]).unwrap().single_frame(), &mut plain);
            plain
        };
        has(&bytes) || frames.map(unpack).any(|plain| has(&plain))
    })
}

#[test]
fn forget_leaves_no_trace_of_a_secret_and_loses_nothing_else() {
    let sandbox = mounted("mkdir conf; echo KEY=hunter2-a > conf/.env; echo other > other");
    sandbox.in_dir(
        "everfs mark early; (echo KEY=hunter2-b; seq 9000) > conf/.env; sed -i s/-b/-c/ conf/.env; everfs sync
         mv conf/.env backup; echo more >> other; cat .everfs/marks/early/conf/.env",
    );
    let store = sandbox.store();
    for (part, version) in [("journal-0", "a"), ("packs", "c"), ("pijul", "b")] {
        assert!(
            holds(&Path::new(&store).join(part), format!("hunter2-{version}").as_bytes()),
            "the search finds nothing in {part}"
        );
    }
    sandbox.fails("everfs -C d forget conf/.env", "--yes");
    sandbox.fails("everfs -C d forget conf/.env --yes", "lives on as backup");
    assert!(sandbox.in_dir("rm backup; everfs forget conf/.env --yes 2>&1").contains("clones"));
    assert!(!holds(Path::new(&store), b"hunter2"));
    sandbox.fails("cat d/.everfs/marks/early/conf/.env", "conf/.env");
    assert_eq!(sandbox.versions("other"), ["other\n", "other\nmore\n"]);
    sandbox.assert_exact();
}

#[test]
fn forget_takes_an_ignored_file_and_names_copies() {
    let sandbox = mounted("echo hunter2 > .env; cp .env copy");
    let said = sandbox.in_dir("echo .env > .everfsignore; everfs forget .env --yes 2>&1; cat .env");
    assert!(said.contains("copy had the same content") && said.ends_with("hunter2\n"), "{said}");
}

#[test]
fn prune_returns_space_and_keeps_marks() {
    let sandbox = mounted("echo first > small; mkdir empty; ln small twin");
    let first = snapshot(&sandbox.path("d"));
    sandbox.in_dir("everfs mark first; for i in $(seq 8); do head -c 2M /dev/urandom > big; done; everfs sync");
    let (pruned, before) = (&sandbox.logged("big", "seq")[2], sandbox.status("d")["store_bytes"].as_u64().unwrap());
    let said = sandbox.in_dir("everfs mark cut >&2; echo later >> small; everfs prune --before cut 2>&1");
    assert!(said.contains("clones of it must be made again"), "{said}");
    assert!(sandbox.status("d")["store_bytes"].as_u64().unwrap() < before - (28 << 20));
    sandbox.fails(&format!("everfs -C d show big --at {pruned}"), "has been pruned");
    sandbox.in_dir("everfs replay ../first --at first; everfs show small --at cut | cmp - ../first/small");
    assert_same(&snapshot(&sandbox.path("first")), &first, "the mark after pruning");
    assert!(sandbox.in_dir("everfs prune --before cut").starts_with("nothing to prune"));
    sandbox.assert_exact();
}

#[test]
fn the_size_limit_never_takes_the_last_seven_days_and_names_the_runaway() {
    let sandbox = mounted("echo precious > f");
    let said = sandbox
        .in_dir("rm f; for i in 1 2 3; do head -c 3M /dev/urandom > runaway; done; everfs prune --max-size 8M 2>&1");
    assert!(said.contains("nothing to prune") && said.contains("runaway (9.00 MiB)"), "{said}");
    assert!(sandbox.status("d")["warnings"][0].as_str().unwrap().contains("runaway"));
    assert!(sandbox.sh("cat run/everfs/*.log").contains("runaway"));
    assert_eq!(sandbox.versions("f"), ["precious\n"]);
}

#[test]
fn a_kill_in_the_middle_of_prune_or_forget_loses_nothing_else() {
    let sandbox = mounted("for i in $(seq 200); do seq $i 3000 > f$i; done");
    let first = snapshot(&sandbox.path("d"));
    sandbox.in_dir("everfs mark first");
    // Each of these files shows that the command has reached another stage.
    for (round, stage) in ["! test -e pijul", "test $(echo journal-* | wc -w) = 2", "! test -e index.sqlite"]
        .iter()
        .cycle()
        .take(6)
        .enumerate()
    {
        let command = if round < 3 { "prune --before now" } else { "forget secret --yes" };
        let (store, pid) = (sandbox.store(), sandbox.status("d")["pid"].clone());
        sandbox.sh(&format!(
            "(echo hunter{round}; head -c 3M /dev/urandom) > d/secret; rm d/secret; echo {round} >> d/f1; everfs sync d
             everfs -C d {command} & until (cd {store}; {stage}) || ! kill -0 $!; do :; done; kill -9 {pid}; wait || true
             everfs mount d; everfs -C d replay ../r{round} --at first"
        ));
        assert_same(&snapshot(&sandbox.path(format!("r{round}"))), &first, stage);
        sandbox.assert_exact();
        if round >= 3 {
            // It finds nothing if the killed command had already committed.
            sandbox.try_sh("everfs -C d forget secret --yes");
            assert!(!holds(Path::new(&store), format!("hunter{round}").as_bytes()), "{stage}");
        }
    }
}

#[test]
fn forget_follows_a_moved_file_through_an_editor_s_save_and_into_salvaged_copies() {
    let sandbox = mounted("echo hunter2 > .env");
    let store = sandbox.store();
    sandbox.in_dir(&format!(
        "mkdir {store}/damaged-raw-1; cp .env {store}/damaged-raw-1/00000000
         mv .env backup; sed -i s/$/!/ backup; rm backup; everfs forget .env --yes"
    ));
    assert!(!holds(Path::new(&store), b"hunter2"));
}

#[test]
fn past_the_size_limit_old_history_goes_by_itself_but_not_marks_or_the_last_week() {
    let sandbox = crate::support::Sandbox::new();
    sandbox.sh("mkdir d; echo marked > d/f
         ago() { LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketime.so.1) FAKETIME=-$1 DONT_FAKE_MONOTONIC=1 everfs ${@:2}; }
         ago 30d mount d; everfs -C d mark old; everfs unmount d
         for day in 20 19 18 17 8; do head -c 20M /dev/urandom > d/big; ago ${day}d sync d; done
         echo recent > d/f; rm d/big; ago 3d sync d; echo now > d/f; everfs mount d --max-size 60M");
    crate::support::eventually("it has pruned", || sandbox.sh("cat run/everfs/*.log").contains("was pruned"));
    assert!(sandbox.status("d")["store_bytes"].as_u64().unwrap() < 60 << 20);
    sandbox.fails("everfs -C d show big --at 18d", "has been pruned");
    assert_eq!(
        sandbox.in_dir("everfs show f --at old; everfs show f --at 2d; everfs show big --at 5d | wc -c"),
        "marked\nrecent\n20971520\n"
    );
    sandbox.assert_exact();
}

#[test]
fn a_file_deleted_in_a_pruned_stretch_is_listed_with_a_moment_that_has_it() {
    let sandbox = mounted("echo x > f");
    sandbox.in_dir("everfs mark m; touch a b; rm f; touch c; everfs prune --before now");
    assert_eq!(sandbox.in_dir(&format!("everfs show f --at {}", sandbox.logged("--deleted", "last_seq")[0])), "x\n");
}
