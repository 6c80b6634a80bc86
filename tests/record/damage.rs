//! Stores that are full, damaged, or from the future.

use crate::mounted;
use crate::support::Sandbox;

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

#[test]
fn a_full_store_refuses_writes_before_the_file_changes_and_still_deletes_and_prunes() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d small; mount -t tmpfs -o size=32m none small; echo keep > d/keep; everfs mount d --store small/store; everfs -C d sync");
    let refusal = sandbox
        .fails("cd d; for i in $(seq 99); do head -c 1M /dev/urandom > f$i; everfs log -n 1; done", "No space left");
    assert!(!refusal.contains("damaged"), "{refusal}");
    sandbox.fails("head -c 8M /dev/urandom | dd of=d/keep bs=1M iflag=fullblock conv=notrunc", "No space left");
    sandbox.in_dir("cp keep ../keep; rm f*");
    assert!(sandbox.in_dir("everfs prune --before now").contains("pruned"));
    sandbox.in_dir("cmp keep ../keep; head -c 4M /dev/urandom > again");
    assert!(!sandbox.logged("", "process").contains(&"(outside)".into()), "a file changed without an opcode");
    sandbox.assert_exact();
}

#[test]
fn a_file_too_large_for_the_store_leaves_it_usable() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "mkdir d small; mount -t tmpfs -o size=32m none small; everfs mount d --store small/store; everfs unmount d",
    );
    for size in ["40M", "20M"] {
        sandbox.fails(&format!("head -c {size} /dev/urandom > d/big; everfs mount d"), "No space left");
    }
    sandbox.sh("rm d/big; everfs mount d; head -c 4M /dev/urandom > d/fits");
    sandbox.assert_exact();
}

#[test]
fn a_write_to_a_full_directory_is_not_mistaken_for_a_bypass() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir small; mount -t tmpfs -o size=4m none small; mkdir small/d; everfs mount small/d; cd small/d
         head -c 4M /dev/zero > f; sleep 0.02");
    sandbox.fails("head -c 8k /dev/zero >> small/d/f", "No space left");
    assert_eq!(sandbox.sh("cd small/d; rm f; everfs ops --json | grep -c outside || true"), "0\n");
}

#[test]
fn a_damaged_chunk_is_never_served_and_repair_restores_it_from_the_file() {
    let sandbox = mounted("head -c 200000 /dev/urandom > f");
    sandbox.sh("everfs -C d mark good; everfs unmount d");
    flip(&sandbox, "packs/00000000", |bytes| bytes.len() / 2);
    sandbox.fails("everfs -C d show f --at good > /dev/null", "damaged");
    sandbox.fails("everfs -C d verify", "wrote to f is damaged");
    sandbox.fails("everfs mount d; cat d/.everfs/marks/good/f > /dev/null", "Input/output error");
    sandbox.in_dir("everfs verify --repair; everfs verify; everfs show f --at good | cmp - f");
}

#[test]
fn a_damaged_journal_is_reported_and_never_served() {
    let sandbox = mounted("echo needle > f");
    sandbox.sh("everfs unmount d");
    flip(&sandbox, "journal-0/00000000", find(b"needle"));
    sandbox.fails("everfs -C d show f", "fails its checksum");
    sandbox.fails("everfs -C d verify --repair", "journal-0/00000000");
    assert_eq!(sandbox.sh("cat d/f"), "needle\n");
}

#[test]
fn a_torn_tail_is_cut_off_but_damage_before_the_sync_point_is_not() {
    let sandbox = Sandbox::new();
    // With this long a quiet period, the last record stays in the raw journal.
    sandbox.sh("mkdir d; EVERFS_QUIET_MS=3600000 everfs mount d; echo needle | dd of=d/f conv=fsync");
    let pid = sandbox.sh("cat run/everfs/*.pid");
    sandbox.sh(&format!("kill -9 {pid}\n while stat -f d; do sleep 0.01; done; cp -a data intact"));
    flip(&sandbox, "raw/00000000", find(b"needle"));
    sandbox.fails("everfs mount d", "raw/00000000");
    sandbox.sh("everfs -C d verify --repair; everfs mount d; everfs -C d show f | grep needle; everfs unmount d; rm -r data; mv intact data");
    flip(&sandbox, "raw/00000000", |bytes| find(b"needle")(bytes) + 9);
    sandbox.sh("everfs mount d");
    assert_eq!(sandbox.logged("f", "process"), ["dd"]);
}

#[test]
fn the_index_and_pijul_are_rebuilt_from_the_journal() {
    let sandbox = mounted("echo one > f");
    sandbox.sh("echo two > d/f; everfs unmount d");
    let store = sandbox.store();
    sandbox.sh(&format!("sqlite3 {store}/index.sqlite 'DELETE FROM saves'"));
    sandbox.fails("everfs -C d verify", "the index does not match");
    sandbox.sh(&format!("everfs -C d verify --repair; rm {store}/index.sqlite*; echo rubbish > {store}/index.sqlite"));
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);

    sandbox.sh(&format!("truncate -s 10 {store}/pijul/.pijul/changes/*/*; everfs mount d; echo three > d/f"));
    sandbox.fails("everfs -C d sync", "Pijul");
    assert!(sandbox.status("d")["warnings"][0].as_str().unwrap().contains("Pijul is paused"));
    assert!(sandbox.in_dir("everfs verify --repair").contains("clones of it must be made again"));
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n", "three\n"]);
    sandbox.assert_exact();
}

#[test]
fn a_store_from_a_newer_version_is_refused_and_left_untouched() {
    let sandbox = mounted("echo x > f");
    let store = sandbox.store();
    sandbox.sh(&format!(r#"everfs unmount d; echo '{{"format": 999}}' > {store}/config.json; cp -a {store} copy"#));
    for command in ["mount .", "log", "verify --repair", "prune --before now"] {
        sandbox.fails(&format!("everfs -C d {command}"), "newer everfs");
    }
    sandbox.sh(&format!("diff -r {store} copy"));
}
