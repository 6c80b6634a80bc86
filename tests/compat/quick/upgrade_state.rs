//! The state that released daemons handed over while files were held open.

use std::time::Duration;

use everfs_testkit::Outcome;
use everfs_testkit::fixtures::sandbox;
use rstest::rstest;
use serde::Deserialize;

use crate::common::fixture;
use crate::common::site::Site;
use crate::common::transcript::Step;

/// The daemon's own part of upgrade state 2, after the magic and the version.
#[derive(Deserialize)]
struct ReleasedHeader {
    _socket: String,
    _binary: String,
    _greeting: Vec<u8>,
    _greeting_reply: Vec<u8>,
    _acls: bool,
    _upgrades: u64,
    _mode: u32,
    listener: Option<i32>,
    client: Option<i32>,
    _waiting: Vec<i32>,
    _paused_at: Duration,
}

/// Without its checksum.
fn released_state(mode: &str) -> Vec<u8> {
    let mut state = std::fs::read(fixture(&format!("{mode}.state"))).unwrap();
    state.truncate(state.len() - 4);
    state
}

/// Starts the binary as a successor that has inherited only the daemon's own descriptors. It reads
/// all of the state before it claims anything of the mount's, so its error tells how far it got.
fn take_over(command: &str, state: &[u8]) -> String {
    let site = Site::new();
    site.sandbox.write("state", [state, &crc32fast::hash(state).to_le_bytes()].concat());
    let (header, _) = postcard::take_from_bytes::<ReleasedHeader>(&state[12..]).unwrap();
    let inherited =
        format!("200</dev/null {}</dev/null {}</dev/null", header.listener.unwrap(), header.client.unwrap());
    let step = Step::run(&site, &format!("EVERFS_FUSE_FD=200 EVERFS_STATE=state everfs {command} {inherited}"));
    assert_eq!(step.status, 1);
    step.stderr.join("\n")
}

#[rstest]
fn check_upgrade_accepts_the_released_header(#[values("record", "git", "workspace")] mode: &str) {
    let header = std::fs::read(fixture(&format!("{mode}.header"))).unwrap();
    // The released daemon waits for this very line.
    assert_eq!(sandbox().everfs("check-upgrade").write_stdin(header).succeeds(), "everfs can take this state\n");
}

#[rstest]
#[case::record("record", "mount d", "was not inherited")]
#[case::git("git", "git --repo r --mountpoint m", "was not inherited")]
#[case::workspace("workspace", "workspace w --repo r", "cannot read the base of the workspace")]
fn a_successor_reads_the_released_state(#[case] mode: &str, #[case] command: &str, #[case] first_need: &str) {
    let state = released_state(mode);
    let error = take_over(command, &state);
    assert!(error.contains(first_need), "{error}");
    // Unless one byte less is noticed, the successor does not read it to its end.
    let error = take_over(command, &state[..state.len() - 1]);
    assert!(error.contains("malformed data"), "{error}");
}
