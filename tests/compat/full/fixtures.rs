//! Makes the fixtures of the quick form, with the released binary alone.

use std::fs;

use crate::common::fixture;
use crate::common::transcript::Step;
use crate::upgrade::{Busy, MountKind};
use crate::{commands, release};

/// A successor that keeps a copy of what it is given, and then becomes the release again.
const KEEP_STATE: &str = r#"#!/bin/bash
if [[ $1 == check-upgrade ]]; then
    tee /srv/header | /srv/bin/everfs "$@"
else
    cat "/proc/$$/fd/$EVERFS_STATE" >/srv/state
    exec /srv/bin/everfs "$@"
fi
"#;

fn write_transcript(name: &str, steps: &[Step]) {
    let lines: Vec<String> = steps.iter().map(|step| serde_json::to_string(step).unwrap()).collect();
    fs::write(fixture(&format!("{name}.jsonl")), lines.join("\n") + "\n").unwrap();
}

fn write_upgrade_state(kind: MountKind, name: &str) {
    let site = kind.mounted_by_the_release();
    let _busy = Busy::start(&site, kind);
    site.sandbox.write("keep-state", KEEP_STATE);
    site.sh("chmod +x keep-state; everfs upgrade m --binary keep-state");
    fs::copy(site.path("header"), fixture(&format!("{name}.header"))).unwrap();
    fs::copy(site.path("state"), fixture(&format!("{name}.state"))).unwrap();
}

#[test]
#[ignore = "writes to tests/fixtures; `make compat-fixtures` runs it"]
fn make() {
    fs::create_dir(fixture("")).expect("a release's fixtures are made once, and never rewritten");
    fs::write(fixture("site.tar.gz"), &*release::ARCHIVE).unwrap();
    write_transcript("readings", &release::readings());
    for name in commands::CONVERSATIONS {
        write_transcript(name, &release::conversation(name));
    }
    write_upgrade_state(MountKind::Record, "record");
    write_upgrade_state(MountKind::Git, "git");
    write_upgrade_state(MountKind::Workspace, "workspace");
}
