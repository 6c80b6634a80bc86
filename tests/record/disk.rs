//! The mount behaves like a disk, and records it all.

use everfs_testkit::fixtures::{recorded, sandbox};
use everfs_testkit::{Outcome, Sandbox, assert_output, eventually};
use rstest::rstest;

fn python(script: &str) -> String {
    format!("python3 - <<'PYTHON'\nimport ctypes, fcntl, mmap, os, subprocess\n{script}\nPYTHON\n")
}

#[test]
fn special_files_odd_names_and_deep_paths_work() {
    let sandbox = recorded("");
    sandbox.in_dir(
        r#"mkfifo fifo; (echo through > fifo &); test "$(cat fifo)" = through; rm fifo
           for name in $'\xff\xfe' $'new\nline' $'\e[2J' -- .pijul %FF "$(printf 'x%.0s' {1..255})" "$(printf '\xff%.0s' {1..255})"; do
               echo "$name" > "./$name"
           done
           touch "$(printf 'x%.0s' {1..256})" 2>&1 | grep -q 'too long' || test ${PIPESTATUS[1]} = 0
           test "$(stat -f -c %b .)" = "$(stat -f -c %b ..)"
           fallocate -l 100000 room; fallocate -z -o 99000 -l 5000 room; test "$(stat -c %s room)" = 104000"#,
    );
    sandbox.assert_exact();
    sandbox.in_dir(&python(
        "for _ in range(25): os.mkdir('n' * 200); os.chdir('n' * 200)\nopen('deep', 'w').write('down')",
    ));
    assert_eq!(
        sandbox
            .sh("everfs -C d replay ../deep; everfs -C d verify >&2; find deep -name deep -type f -execdir cat {} +"),
        "down"
    );
}

#[test]
fn an_unnamed_file_is_recorded_when_it_is_linked_and_an_unlinked_one_no_longer() {
    let sandbox = recorded("");
    sandbox.in_dir(&python(
        "fd = os.open('.', os.O_TMPFILE | os.O_RDWR, 0o640)
os.write(fd, b'x' * 3000000)
assert ctypes.CDLL(None).linkat(-100, f'/proc/self/fd/{fd}'.encode(), -100, b'named', 0x400) == 0
gone = os.open('gone', os.O_CREAT | os.O_RDWR)
os.unlink('gone')
os.write(gone, b'still here'); os.fchmod(gone, 0o600); os.fsync(gone)
os.posix_fadvise(gone, 0, 0, os.POSIX_FADV_DONTNEED)
assert os.pread(gone, 99, 0) == b'still here' and os.fstat(gone).st_nlink == 0",
    ));
    let ops = sandbox.everfs("-C d ops --json --since 1").json();
    assert_eq!(
        ops.iter().map(|op| op["op"].as_str().unwrap()).collect::<Vec<_>>(),
        ["FileCreate", "FileCreate", "FileDelete"]
    );
    assert_eq!(ops[0]["content"]["size"], 3_000_000);
    sandbox.assert_exact();
}

#[test]
fn stores_to_a_mapping_count_from_a_mark_and_locks_hold() {
    let sandbox = recorded("head -c 8192 /dev/zero > f");
    sandbox.in_dir(&python(
        "f = open('f', 'r+b')
fcntl.flock(f, fcntl.LOCK_EX)
assert subprocess.run(['flock', '-n', 'f', 'true']).returncode == 1
m = mmap.mmap(f.fileno(), 0)
m[5000:5006] = b'mapped'
subprocess.run(['everfs', 'mark', 'live'], check=True)
m[5000:5006] = b'later!'",
    ));
    assert_eq!(sandbox.in_dir("everfs show f --at live | tr -d '\\0'"), "mapped");
    sandbox.assert_exact();
}

#[test]
fn owners_times_and_acls_are_replayed() {
    let sandbox = recorded("");
    let describe = "stat -c '%n %u:%g %a %y' f dir/inherits; getfacl -n f dir dir/inherits; getfattr -d f";
    let before = sandbox.in_dir(&format!(
        "echo x > f; chown 12:34 f; setfacl -m u:56:rw f; chmod 4740 f; setfattr -n user.k -v v f
         touch -d '1960-01-02 03:04:05.6' f
         mkdir dir; setfacl -d -m u:78:rwx dir; echo y > dir/inherits; {describe}"
    ));
    assert_eq!(sandbox.sh(&format!("everfs -C d replay ../r; cd r; {describe}")), before);
}

#[rstest]
fn other_users_need_allow_other_and_never_reach_the_history(sandbox: Sandbox) {
    let nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    sandbox.sh(
        "chmod 755 .; mkdir -m 777 d; echo secret > d/private; chmod 600 d/private; cp bin/everfs .; everfs mount d",
    );
    sandbox.try_sh(&format!("{nobody} touch d/theirs")).fails_with("Permission denied");
    sandbox.sh(&format!("everfs unmount d; everfs mount d --allow-other; {nobody} touch d/theirs"));
    assert_eq!(sandbox.sh("stat -c %u:%g d/theirs"), "65534:65534\n");
    sandbox.try_sh(&format!("{nobody} cat d/private")).fails_with("Permission denied");
    sandbox.try_sh(&format!("{nobody} cat d/.everfs/at/now/theirs")).fails_with("Permission denied");
    assert_output!(sandbox.try_sh(&format!("{nobody} ./everfs -C d log")).fails(), @"
    error: this mount belongs to another user
    ");
}

#[rstest]
fn a_directory_swapped_for_a_symlink_does_not_lead_outside(sandbox: Sandbox) {
    sandbox.sh("mkdir -p d/sub; echo old > d/sub/f; everfs mount d --mountpoint m; cd m/sub; echo more >> f
         mv ../../d/sub ../../outside; ln -s ../outside ../../d/sub
         for attempt in 'echo x >> f' 'echo x > new' 'rm f' 'chmod 0 f' 'mkdir dir'; do
             if sh -c \"$attempt\"; then exit 1; fi
         done");
    assert_eq!(sandbox.sh("ls outside; cat outside/f"), "f\nold\nmore\n");
}

#[test]
fn ignored_paths_stay_out_and_moves_across_the_edge_are_creates_and_deletes() {
    let sandbox = recorded(
        "printf '*.log\\r\\n' > .everfsignore; mkdir node_modules; echo 1 > node_modules/a; echo 2 > .env
         echo 3 > .gitignore",
    );
    sandbox.in_dir(
        "echo x > a.log; mkdir target; echo Signature: 8a477f597d28d172789f06886806bc55 > target/CACHEDIR.TAG
         echo big > target/out; ln target/out linked
         echo ger >> target/out
         mv a.log kept; mv .env node_modules/; rm target/CACHEDIR.TAG; rm -r target",
    );
    let paths: std::collections::BTreeSet<_> = sandbox.logged("", "path").into_iter().collect();
    assert_eq!(
        Vec::from_iter(paths),
        [".env", ".everfsignore", ".gitignore", "kept", "linked", "target", "target/CACHEDIR.TAG"]
    );
    assert_eq!(sandbox.logged(".env", "kind"), ["create", "delete"]);
    assert_eq!(sandbox.in_dir("everfs show kept; everfs show linked"), "x\nbig\nger\n");

    sandbox.in_dir("printf '!node_modules/\\nkept\\n' > .everfsignore; echo y >> kept; everfs sync");
    assert_eq!(sandbox.dir("d").everfs("show node_modules/a").succeeds(), "1\n");
    assert_eq!(sandbox.logged("kept", "process"), ["mv", "(ignored)"]);
}

#[test]
fn an_idle_daemon_sleeps() {
    let sandbox = recorded("");
    sandbox.in_dir("echo x > f; everfs sync");
    let switches = format!("cat /proc/{}/task/*/status | grep ctxt_switches", sandbox.pid("d"));
    eventually("no thread wakes for three seconds", || {
        // A thread may end while its file is being read.
        let before = sandbox.try_sh(&switches);
        let after = sandbox.try_sh(&format!("sleep 3; {switches}"));
        before.get_output().stdout == after.get_output().stdout
    });
}

#[rstest]
#[case::recording_mount("mkdir small/d; everfs mount small/d --mountpoint m")]
#[case::workspace(
    "git init -q r; git -C r commit -qm one --allow-empty; XDG_DATA_HOME=$PWD/small everfs workspace m --repo r"
)]
fn the_bytes_of_a_refused_write_are_never_read_back(sandbox: Sandbox, #[case] mount: &str) {
    let script = python(
        "fd = os.open('f', os.O_RDWR | os.O_CREAT)
os.write(fd, b'a' * 4096); os.truncate(fd, 1 << 20)
subprocess.run('cat /dev/zero > $FILLER', shell=True)
wanted = bytearray(os.pread(fd, 1 << 20, 0))
for offset, size, cached in [(8192, 100, 1), (8192, 4096, 1), (9000, 70000, 1), (0, 70000, 1), (8192, 70000, 0)]:
    if not cached: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    try: taken = os.pwrite(fd, b'b' * size, offset)
    except OSError: taken = 0
    assert taken < size
    wanted[offset:offset + taken] = b'b' * taken
    assert os.pread(fd, 1 << 20, 0) == wanted, (offset, size, taken)
os.unlink(os.environ['FILLER'])",
    );
    sandbox.sh(&format!("mkdir small m; mount -t tmpfs -o size=4m none small; {mount}"));
    sandbox.dir("m").sh(&format!("export FILLER=$SCRATCH/small/filler\n{script}"));
}
