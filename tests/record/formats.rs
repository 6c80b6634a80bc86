//! Stores that earlier versions wrote.

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::sandbox;
use rstest::rstest;

/// Everything that history can tell: its listings, and the tree at each mark and at the end.
const SURVEY: &str = r#"everfs -C d ops --json; everfs -C d log --json; everfs -C d undo --list; everfs -C d mark --list
    for rev in early middle now; do
        everfs -C d replay ../$rev --at $rev >&2
        (cd $rev; find . ! -type d -printf '%p %y %m %n %s %T@ %l\n' -o -printf '%p %m\n' | sort
         find . -type f -size -2M -o -name large | sort | xargs cksum; getfattr -Rdh . | sort)
    done"#;

/// The fixture is never made again. It holds every opcode, marks, a run, a pruned stretch, a
/// forgotten file, blobs, holes, a Pijul repository, and a raw tail that a kill left unsettled.
#[rstest]
fn a_store_of_format_1_opens_whole(sandbox: Sandbox) {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-v1");
    // It was written in /srv, and remembers that.
    let script = format!(
        "mount -t tmpfs none /srv; cd /srv; tar -xf {fixture}.tar.gz; export XDG_DATA_HOME=/srv/data
        {SURVEY}
        store=$(echo data/everfs/d-*); pijul log --repository $store/pijul --hash-only > changes; wc -l < changes
        everfs mount d >&2; everfs -C d undo; everfs -C d restore --at early; diff -r --no-dereference d early
        everfs -C d verify >&2; everfs unmount d
        pijul log --repository $store/pijul --hash-only | tail -n $(wc -l < changes) | cmp - changes"
    );
    sandbox.write("script", script);
    let seen = sandbox.sh("unshare --map-root-user --mount bash -euo pipefail script | tee seen");
    assert_eq!(seen, std::fs::read_to_string(format!("{fixture}.txt")).unwrap());
}

/// The fixture is never made again. Its history was thinned: of a file that was overwritten in
/// parts, one that grew, and one that was saved by renaming.
#[rstest]
fn a_store_of_format_2_opens_whole(sandbox: Sandbox) {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-v2");
    let script = format!(
        "mount -t tmpfs none /srv; cd /srv; tar -xf {fixture}.tar.gz; export XDG_DATA_HOME=/srv/data
        exec 2> /dev/null; {SURVEY}; everfs -C d verify >&2"
    );
    sandbox.write("script", script);
    let seen = sandbox.sh("unshare --map-root-user --mount bash -euo pipefail script");
    assert_eq!(seen, std::fs::read_to_string(format!("{fixture}.txt")).unwrap());
}
