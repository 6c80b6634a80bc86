//! Real trees and large sizes. `make test-large` runs the ignored ones.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_same};
use rstest::rstest;

fn store_bytes(sandbox: &Sandbox) -> u64 {
    sandbox.everfs("sync d").succeeds();
    sandbox.status("d")["store_bytes"].as_u64().unwrap()
}

/// Works in a copy of `files` of the dependencies' sources, deletes everything and brings it back.
#[rstest]
#[case::small(300)]
#[ignore = "takes minutes"]
#[case::large(5200)]
fn a_real_tree_is_worked_in_deleted_and_restored(sandbox: Sandbox, #[case] files: usize) {
    sandbox.dir(env!("CARGO_MANIFEST_DIR")).sh(&format!("packaging/real-tree.sh $SCRATCH/d {files}"));
    sandbox.everfs("mount d").succeeds();
    sandbox.in_dir(
        r#"file=$(find . -name lib.rs -print -quit); vim -u NONE -es -c '1s/^/\/\/ vim /' -c wq $file
        sed -i '2s/^/ /' $file
           git init -q; git add -A; git -c gc.auto=0 commit -qm all
           cargo new -q --vcs none app
           (cd app; echo '[workspace]' >> Cargo.toml; env -u CARGO_TARGET_DIR cargo run -q --offline | grep Hello)
           sqlite3 db 'PRAGMA journal_mode=WAL; CREATE TABLE t(x);
               INSERT INTO t SELECT randomblob(500) FROM generate_series(1, 2000);
               DELETE FROM t WHERE rowid % 3 = 0'
           mkdir -p empty/er; ln -s db link; ln db hard; chmod 750 empty; rm -r app/target; everfs mark good
           everfs sync"#,
    );
    let good = sandbox.tree("d");
    assert!(good.path_count() > files);
    let differences = sandbox
        .sh(&format!("pijul clone {}/pijul clone >&2; diff -rq --no-dereference d clone || true", sandbox.store()));
    let mapped = "Only in d: .git\nOnly in clone: .ignore\nOnly in clone: .pijul\n\
        File d/link is a symbolic link while file clone/link is a regular file\n";
    assert_eq!(differences, mapped);
    assert_eq!(sandbox.in_dir("shopt -s dotglob; rm -rf *; ls -A; everfs restore --at good > /dev/null"), "");
    assert_same(&sandbox.tree("d"), &good, "the restored tree");
    assert_eq!(
        sandbox.in_dir("git fsck --strict >&2; sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'"),
        "ok\n1334\n"
    );
    sandbox.assert_exact();
}

#[test]
fn a_sparse_file_costs_only_its_data_and_a_copy_next_to_nothing() {
    let sandbox = recorded("truncate -s 100G imported; echo middle | dd of=imported bs=1G seek=50 conv=notrunc");
    sandbox.in_dir("truncate -s 100G written; echo end >> written; everfs mark sparse");
    assert!(store_bytes(&sandbox) < 10 << 20);
    sandbox.in_dir("rm imported written; everfs restore --at sparse");
    assert_eq!(
        sandbox.in_dir("tail -c 4 written; dd if=imported bs=1 skip=50G count=7; du -cm * | tail -n 1"),
        "end\nmiddle\n1\ttotal\n"
    );

    sandbox.in_dir("head -c 100M /dev/urandom > one");
    let before = store_bytes(&sandbox);
    sandbox.in_dir("cp one two");
    let added = store_bytes(&sandbox).saturating_sub(before);
    println!("the copy added {added} bytes");
    assert!(added < 1_000_000);
    assert!(sandbox.peak_memory("d") < 256_000_000);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_saves_of_a_megabyte_take_under_25_megabytes() {
    let sandbox = recorded("");
    sandbox.in_dir(
        r#"python3 -c "
import random
random.seed(1)
words = [''.join(random.choices('etaoinshrdlucmfw', k=random.randint(2, 9))) for _ in range(5000)]
line = lambda: ' '.join(random.choices(words, k=10)) + '\n'
lines = [line() for _ in range(15500)]
for _ in range(1000):
    lines[random.randrange(len(lines))] = line()
    with open('f', 'w') as f: f.write(''.join(lines))
"; test $(stat -c %s f) -gt 1000000"#,
    );
    let size = store_bytes(&sandbox);
    println!("{size} bytes; {}", sandbox.sh(&format!("du -sk {}/*; everfs -C d verify", sandbox.store())));
    assert!(size < 25_000_000);
    assert_eq!(sandbox.logged("f", "seq").len(), 1000);
}

#[test]
#[ignore = "writes 12 GB"]
fn four_gigabytes_keep_the_daemon_under_256_megabytes() {
    let sandbox = recorded("");
    sandbox.in_dir("dd if=/dev/urandom of=f bs=1M count=4096; everfs sync; everfs show f | cmp - f");
    println!("peak memory: {} bytes", sandbox.peak_memory("d"));
    assert!(sandbox.peak_memory("d") < 256_000_000);
}

#[rstest]
#[ignore = "takes minutes"]
fn two_hundred_thousand_files_need_no_more_than_1024_descriptors(sandbox: Sandbox) {
    sandbox.sh("mkdir d; for d in $(seq 400); do mkdir d/$d; for f in $(seq 500); do echo $f > d/$d/$f; done; done
        ulimit -n 1024; everfs mount d");
    let counts = sandbox.in_dir(
        "grep -r . | wc -l; everfs mark all >&2; rm -r *; everfs restore --at all > /dev/null; find . -type f | wc -l",
    );
    assert_eq!(counts, "200000\n200000\n");
    sandbox.dir("d").everfs("verify").succeeds();
}
