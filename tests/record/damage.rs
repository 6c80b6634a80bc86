//! Stores that are full, damaged, or from the future.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

fn flip(sandbox: &Sandbox, file: &str, offset: impl FnOnce(&[u8]) -> usize) {
    let path = format!("{}/{file}", sandbox.sh("echo -n data/everfs/d-*"));
    let mut bytes = std::fs::read(sandbox.path(&path)).unwrap();
    let offset = offset(&bytes);
    bytes[offset] ^= 0xff;
    std::fs::write(sandbox.path(path), bytes).unwrap();
}

fn find(needle: &'static [u8]) -> impl FnOnce(&[u8]) -> usize {
    move |bytes| bytes.windows(needle.len()).position(|window| window == needle).unwrap()
}

#[rstest]
fn a_full_store_refuses_writes_before_the_file_changes_and_still_deletes_and_prunes(sandbox: Sandbox) {
    sandbox.sh("mkdir d small; mount -t tmpfs -o size=32m none small; echo keep > d/keep
        everfs mount d --store small/store; everfs -C d sync");
    let fill = "for i in $(seq 99); do head -c 1M /dev/urandom > f$i; everfs log -n 1; done";
    let refusal = sandbox.dir("d").try_sh(fill).fails_with("No space left");
    assert!(!refusal.contains("damaged"), "{refusal}");
    sandbox
        .try_sh("head -c 8M /dev/urandom | dd of=d/keep bs=1M iflag=fullblock conv=notrunc")
        .fails_with("No space left");
    sandbox.in_dir("cp keep ../keep; rm f*");
    // How much there was to prune depends on when the disk filled up.
    assert!(sandbox.dir("d").everfs("prune --before now").succeeds().contains("pruned"));
    sandbox.in_dir("cmp keep ../keep; head -c 4M /dev/urandom > again");
    assert!(!sandbox.logged("", "process").contains(&"(outside)".into()), "a file changed without an opcode");
    sandbox.assert_exact();
}

#[rstest]
fn a_file_too_large_for_the_store_leaves_it_usable(sandbox: Sandbox) {
    sandbox.sh(
        "mkdir d small; mount -t tmpfs -o size=32m none small; everfs mount d --store small/store; everfs unmount d",
    );
    for size in ["40M", "20M"] {
        sandbox.try_sh(&format!("head -c {size} /dev/urandom > d/big; everfs mount d")).fails_with("No space left");
    }
    sandbox.sh("rm d/big; everfs mount d; head -c 4M /dev/urandom > d/fits");
    sandbox.assert_exact();
}

#[rstest]
fn a_write_to_a_full_directory_is_not_mistaken_for_a_bypass(sandbox: Sandbox) {
    sandbox.sh("mkdir small; mount -t tmpfs -o size=4m none small; mkdir small/d; everfs mount small/d; cd small/d
         head -c 4M /dev/zero > f; sleep 0.02");
    sandbox.try_sh("head -c 8k /dev/zero >> small/d/f").fails_with("No space left");
    assert_eq!(sandbox.sh("cd small/d; rm f; everfs ops --json | grep -c outside || true"), "0\n");
}

#[test]
fn a_damaged_chunk_is_never_served_and_repair_restores_it_from_the_file() {
    let sandbox = recorded("head -c 200000 /dev/urandom > f");
    sandbox.sh("everfs -C d mark good; everfs unmount d");
    flip(&sandbox, "packs/00000000", |bytes| bytes.len() / 2);
    assert_output!(sandbox.everfs("-C d show f --at good").fails(), @"
    warning: [SANDBOX]/d is not being recorded now, so history may be behind; `everfs mount` starts it
    error: the store is damaged: [SANDBOX]/data/everfs/d-[HASH]/packs/00000000 is missing, cut short or fails its checksum at byte [OFFSET]
    hint: the files in the directory are untouched; `everfs verify --repair` rebuilds what can be rebuilt
    ");
    assert_output!(sandbox.everfs("-C d verify").fails(), @"
    error: the store is damaged:
      what opcode 2 wrote to f is damaged
      the index does not match the journal
      the store is damaged: [SANDBOX]/data/everfs/d-[HASH]/packs/00000000 is missing, cut short or fails its checksum at byte [OFFSET]
    hint: the files in the directory are untouched; `everfs verify --repair` rebuilds what can be rebuilt
    ");
    sandbox.try_sh("everfs mount d; cat d/.everfs/marks/good/f > /dev/null").fails_with("Input/output error");
    sandbox.in_dir("everfs verify --repair; everfs verify; everfs show f --at good | cmp - f");
}

#[test]
fn a_damaged_journal_is_reported_and_never_served() {
    let sandbox = recorded("echo needle > f");
    sandbox.everfs("unmount d").succeeds();
    flip(&sandbox, "journal-0/00000000", find(b"needle"));
    assert_output!(sandbox.everfs("-C d show f").fails(), @"
    warning: [SANDBOX]/d is not being recorded now, so history may be behind; `everfs mount` starts it
    error: the store is damaged: [SANDBOX]/data/everfs/d-[HASH]/journal-0/00000000 is missing, cut short or fails its checksum at byte [OFFSET]
    hint: the files in the directory are untouched; `everfs verify --repair` rebuilds what can be rebuilt
    ");
    assert_output!(sandbox.everfs("-C d verify --repair").fails(), @"
    error: the store is damaged: [SANDBOX]/data/everfs/d-[HASH]/journal-0/00000000 is missing, cut short or fails its checksum at byte [OFFSET]
    hint: the journal is the truth and cannot be rebuilt; the files in the directory are untouched. `everfs prune --before REV` may drop the damaged part; else move the store aside and mount again
    ");
    assert_eq!(sandbox.read("d/f"), "needle\n");
}

#[rstest]
fn a_torn_tail_is_cut_off_but_damage_before_the_sync_point_is_not(sandbox: Sandbox) {
    // With this long a quiet period, the last record stays in the raw journal.
    sandbox.sh("mkdir d; EVERFS_QUIET_MS=3600000 everfs mount d; echo needle | dd of=d/f conv=fsync");
    // A request for the status would settle it.
    sandbox.kill_daemon(sandbox.sh("cat run/everfs/*.pid").trim().parse().unwrap());
    sandbox.sh("while stat -f d; do sleep 0.01; done; cp -a data intact");
    flip(&sandbox, "raw/00000000", find(b"needle"));
    assert_output!(sandbox.everfs("mount d").fails(), @"
    cleared the dead mount at [SANDBOX]/d
    error: the store is damaged: [SANDBOX]/data/everfs/d-[HASH]/raw/00000000 is missing, cut short or fails its checksum at byte [OFFSET]
    hint: the files in the directory are untouched; `everfs verify --repair` rebuilds what can be rebuilt
    ");
    sandbox.sh("everfs -C d verify --repair; everfs mount d; everfs -C d show f | grep needle; everfs unmount d
        rm -r data; mv intact data");
    flip(&sandbox, "raw/00000000", |bytes| find(b"needle")(bytes) + 9);
    sandbox.everfs("mount d").succeeds();
    assert_eq!(sandbox.logged("f", "process"), ["dd"]);
}

#[test]
fn the_index_and_pijul_are_rebuilt_from_the_journal() {
    let sandbox = recorded("echo one > f");
    sandbox.sh("echo two > d/f; everfs unmount d");
    let store = sandbox.store();
    sandbox.sh(&format!("sqlite3 {store}/index.sqlite 'DELETE FROM saves'"));
    assert_output!(sandbox.everfs("-C d verify").fails(), @"
    error: the store is damaged:
      the index does not match the journal
    hint: the files in the directory are untouched; `everfs verify --repair` rebuilds what can be rebuilt
    ");
    sandbox.sh(&format!("everfs -C d verify --repair; rm {store}/index.sqlite*; echo rubbish > {store}/index.sqlite"));
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);

    sandbox.sh(&format!("truncate -s 10 {store}/pijul/.pijul/changes/*/*; everfs mount d; echo three > d/f"));
    assert_output!(sandbox.everfs("-C d sync").fails(), @"
    error: Pijul failed: failed to fill whole buffer
    hint: history is safe in the journal; `everfs verify --repair` rebuilds the repository from it
    ");
    assert_output!(sandbox.status("d")["warnings"][0].as_str().unwrap(), @"
    Pijul is paused, while recording goes on: Pijul failed: failed to fill whole buffer
    ");
    assert_output!(sandbox.dir("d").everfs("verify --repair").succeeds(), @"
    repaired: rebuilt the Pijul repository: clones of it must be made again
    ok: [N] opcodes, 0 chunks, 3 Pijul changes
    ");
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n", "three\n"]);
    sandbox.assert_exact();
}

#[rstest]
#[case::mount("mount .")]
#[case::log("log")]
#[case::repair("verify --repair")]
#[case::prune("prune --before now")]
fn a_store_from_a_newer_version_is_refused_and_left_untouched(#[case] command: &str) {
    let sandbox = recorded("echo x > f");
    let store = sandbox.store();
    sandbox.sh(&format!(r#"everfs unmount d; echo '{{"format": 999}}' > {store}/config.json; cp -a {store} copy"#));
    assert_output!(sandbox.everfs(&format!("-C d {command}")).fails(), @"
    error: the store [SANDBOX]/data/everfs/d-[HASH] was written by a newer everfs (format 999; this one reads up to 2)
    hint: install the newer everfs; the store was left untouched
    ");
    sandbox.sh(&format!("diff -r {store} copy"));
}
