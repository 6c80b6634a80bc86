//! Cache tags, virtual environments and the other defaults.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Sandbox, eventually};

use crate::{SIGNATURE, files_in_history};

/// Leaves the store unmounted, and with the settings of the first release.
fn as_first_release_left_it(sandbox: &Sandbox) {
    let file = format!("{}/config.json", sandbox.store());
    sandbox.sh("everfs unmount d");
    let mut config: serde_json::Map<String, serde_json::Value> = serde_json::from_str(&sandbox.read(&file)).unwrap();
    config.remove("default_ignores").unwrap();
    config.remove("git_rules_since").unwrap();
    sandbox.write(&file, serde_json::to_vec(&config).unwrap());
}

#[test]
fn a_tag_counts_only_with_its_signature() {
    let sandbox = recorded("mkdir src; echo only > src/notes; touch src/CACHEDIR.TAG");
    sandbox
        .in_dir("mkdir new; echo not a tag > new/CACHEDIR.TAG; touch new/f; everfs run -- rm src/notes; everfs undo");
    assert_eq!(files_in_history(&sandbox), "new/CACHEDIR.TAG new/f src/CACHEDIR.TAG src/notes");
    sandbox.in_dir(&format!("echo {SIGNATURE} > new/CACHEDIR.TAG"));
    assert_eq!(files_in_history(&sandbox), "new/CACHEDIR.TAG src/CACHEDIR.TAG src/notes");
}

#[test]
fn what_is_written_after_the_tag_has_gone_is_recorded() {
    let sandbox = recorded(&format!("mkdir out; echo {SIGNATURE} > out/CACHEDIR.TAG"));
    sandbox.in_dir("rm out/CACHEDIR.TAG; echo only-copy > out/report; rm out/report");
    assert_eq!(sandbox.versions("out/report"), ["only-copy\n"]);
}

#[test]
fn what_lay_beside_a_tag_is_recorded_soon_after_it_has_gone() {
    let sandbox = recorded(&format!("mkdir out; echo {SIGNATURE} > out/CACHEDIR.TAG; touch out/old"));
    sandbox.in_dir("rm out/CACHEDIR.TAG");
    eventually("it is recorded", || sandbox.logged("", "path").contains(&"out/old".into()));
}

#[test]
fn deleting_a_cache_or_rewriting_its_tag_records_nothing_of_it() {
    let sandbox = recorded(&format!(
        "mkdir -p target/deps; echo {SIGNATURE} > target/CACHEDIR.TAG; touch target/deps/{{1..300}}"
    ));
    sandbox.in_dir(&format!(
        "echo {SIGNATURE} > target/CACHEDIR.TAG; touch target/deps/new; rm target/CACHEDIR.TAG; rm -r target"
    ));
    let paths = sandbox.logged("", "path");
    assert!(paths.iter().all(|path| !path.contains("deps")), "{paths:?}");
}

const INSTALL: &str = "mkdir -p env/lib .pnpm-store/v10; touch env/pyvenv.cfg env/lib/a .pnpm-store/v10/b";

#[test]
fn a_new_store_leaves_out_virtual_environments_and_pnpm_s_store() {
    let sandbox = recorded("");
    sandbox.in_dir(INSTALL);
    assert_eq!(files_in_history(&sandbox), "env/pyvenv.cfg");
    sandbox.in_dir("printf '!env/\\n!.pnpm-store/\\n' > .everfsignore; everfs sync");
    assert_eq!(files_in_history(&sandbox), ".everfsignore .pnpm-store/v10/b env/lib/a env/pyvenv.cfg");
}

#[test]
fn a_store_of_the_first_release_keeps_its_defaults() {
    let sandbox = recorded("");
    as_first_release_left_it(&sandbox);
    sandbox.sh("everfs mount d");
    sandbox.in_dir(INSTALL);
    assert_eq!(files_in_history(&sandbox), ".pnpm-store/v10/b env/lib/a env/pyvenv.cfg");
}

#[test]
fn restore_spares_what_the_first_release_left_out_by_its_own_reading() {
    let sandbox = recorded("echo '*.{a,b}' > .everfsignore; mkdir out; touch out/CACHEDIR.TAG");
    sandbox.in_dir("everfs mark old");
    as_first_release_left_it(&sandbox);
    // That release would have written the same history with these there all along.
    sandbox.sh("touch d/x.a d/out/f; everfs mount d");
    sandbox.in_dir("everfs mark new; touch later y.a; everfs restore --at new; touch later; everfs restore --at old");
    assert_eq!(files_in_history(&sandbox), ".everfsignore out/CACHEDIR.TAG out/f x.a");
}
