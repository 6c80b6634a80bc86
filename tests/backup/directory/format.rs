//! What is in the objects, and who can read it.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

use crate::kit::{backed_up, objects, plain_text};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_stock_programs_open_an_object_as_the_manual_shows() {
    let sandbox = backed_up("seq 30000 > numbers");
    let page = std::fs::read_to_string(format!("{ROOT}/docs/backup-format.md")).unwrap();
    let script = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    sandbox.sh(&format!("cp key backup.key; cd disk; {script}"));
    let store = sandbox.store();
    sandbox.sh(&format!("test -s disk/pack; cmp disk/pack {store}/packs/00000000"));
}

#[test]
fn the_place_has_no_content_name_or_plain_hash() {
    let sandbox = backed_up("echo telltale-content > telltale-name; seq 30000 > numbers");
    sandbox.in_dir("everfs mark telltale-mark; everfs backup --wait");
    let plain = plain_text(&sandbox);
    let hashes: Vec<&str> = plain.split("\"hash\":\"").skip(1).map(|rest| &rest[..12]).collect();
    assert!(plain.contains("telltale-content") && plain.contains("telltale-name") && hashes.len() >= 3);
    assert_eq!(sandbox.sh("find disk -perm /077"), "");
    let seen = sandbox.sh("find disk; cat disk/*/*");
    let public_key = sandbox.sh("age-keygen -y key");
    for secret in hashes.into_iter().chain(["telltale", "everfs", public_key.trim()]) {
        assert!(!seen.contains(secret), "the place has {secret}");
    }
}

#[rstest]
#[case::backup(r#"s/^{"format":1/{"format":2,"new":true/"#, "(format 2; this one reads up to 1)")]
#[case::store(r#"s/"config":{"format":1/"config":{"format":99/"#, "written by a newer everfs (format 99")]
#[case::a_path_outside(r#"s|"journal/00000000"|"../outside"|"#, "has been altered")]
#[case::a_gap(r#"s/"offset":0,"length"/"offset":7,"length"/"#, "does not follow")]
fn a_manifest_that_cannot_be_followed_is_refused(#[case] edit: &str, #[case] cause: &str) {
    let sandbox = backed_up("echo one > file");
    let manifest = format!("disk/{}", objects(&sandbox, "manifests").pop().unwrap());
    sandbox.sh(&format!(
        "age -d -i key {manifest} | zstd -d | sed '{edit}' | zstd | age -e -i key > new; mv new {manifest}"
    ));
    sandbox.everfs("recover ./disk r --key-file key").fails_with(cause);
    assert!(!sandbox.path("r").exists());
}

#[test]
fn a_backup_of_a_newer_format_is_not_written_to() {
    let sandbox = backed_up("echo one > file");
    sandbox.sh(r#"echo '{"format":2}' | zstd | age -e -i key > disk/manifests/000000000003.age"#);
    let before = objects(&sandbox, ".");
    sandbox.write("d/file", "two");
    assert_output!(sandbox.everfs("-C d backup --wait").fails(), @"
    error: the backup at file://[SANDBOX]/disk was written by a newer everfs (format 2; this one reads up to 1)
    hint: install the newer everfs; the backup was left untouched
    ");
    assert_eq!(objects(&sandbox, "."), before);
}

#[rstest]
#[case::by_age_keygen("cp made key")]
#[case::crlf_and_bom(r"{ printf '\xef\xbb\xbf'; grep -v '^#' made | sed 's/$/ \r/'; } > key")]
#[case::utf16("iconv -t UTF-16 made > key")]
fn a_key_is_read_as_people_save_it(#[case] save: &str) {
    let sandbox = recorded("echo one > file");
    sandbox.sh(&format!("age-keygen -o made; {save}"));
    sandbox.everfs("-C d backup ../disk --key-file ../key --wait").succeeds();
    sandbox.sh("everfs recover ./disk r --key-file <(cat made) --json | grep '\"backs_up\":false'; cmp r/file d/file");
}

/// The fixture is never rewritten.
#[rstest]
fn a_backup_of_format_1_is_recovered(sandbox: Sandbox) {
    sandbox.sh(&format!("tar xf {ROOT}/tests/fixtures/backup-v1.tar.gz; everfs recover ./disk d --key-file key"));
    sandbox
        .in_dir("seq 5000 | cmp - numbers; everfs verify; everfs show notes --at first | grep -x one; everfs redo 1");
    assert_eq!(sandbox.read("d/notes"), "two\n");
}
