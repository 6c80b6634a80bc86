//! A store to a mapping belongs to whoever made it.

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::recorded;
use rstest::rstest;

use crate::last_author;

/// Python's own `mmap` keeps a descriptor, which not every program does.
const PRELUDE: &str = "
import ctypes, os, sys
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
fd = os.open('f', os.O_RDWR)
def map_file(): return ctypes.c_void_p(libc.mmap(None, 4096, 3, 1, fd, ctypes.c_long(0)))
def store(at): ctypes.memmove(at, b'EVIL', 4)
def wait(): print('ready', flush=True); sys.stdin.read()
";

fn with_program(sandbox: &Sandbox, name: &str, body: &str) {
    sandbox.write(name, format!("{PRELUDE}{body}\n"));
}

#[rstest]
#[case::synced("at = map_file(); os.close(fd); store(at); libc.msync(at, 4096, 4)")]
#[case::unmapped("at = map_file(); store(at); libc.munmap(at, 4096)")]
#[case::left_to_the_exit("store(map_file()); os._exit(0)")]
#[case::as_a_linker_does("os.ftruncate(fd, 10); at = map_file(); os.close(fd); store(at); libc.munmap(at, 4096)")]
fn a_run_s_store_is_the_run_s_and_is_undone(#[case] body: &str) {
    let sandbox = recorded("");
    with_program(&sandbox, "store.py", body);
    sandbox.in_dir("echo 'good data' > f; everfs run -- python3 ../store.py");
    assert_eq!(sandbox.read("d/f"), "EVIL data\n");
    assert_eq!(last_author(&sandbox, "f"), "python3 1");
    sandbox.in_dir("everfs undo");
    assert_eq!(sandbox.read("d/f"), "good data\n");
}

#[rstest]
#[case::seen("at = map_file(); store(at); libc.msync(at, 4096, 4)", "python3 null")]
#[case::unseen("at = map_file(); os.close(fd); store(at); libc.munmap(at, 4096)", "(unknown) null")]
fn the_user_s_store_is_not_that_of_a_run_that_wrote_the_file_last(#[case] body: &str, #[case] author: &str) {
    let sandbox = recorded("echo 'good data' > f");
    with_program(&sandbox, "store.py", body);
    with_program(&sandbox, "agent.py", "os.pwrite(fd, b'more', 10); wait()");
    let run = sandbox.dir("d").spawn("everfs run -- python3 ../agent.py");
    run.await_line("ready");
    sandbox.in_dir("python3 ../store.py");
    run.finish().success();
    assert_eq!(last_author(&sandbox, "f"), author);
}

#[test]
fn a_store_to_a_file_that_a_run_and_the_user_both_have_mapped_is_unknown() {
    let sandbox = recorded("echo 'good data' > f");
    with_program(&sandbox, "store.py", "at = map_file(); store(at); libc.msync(at, 4096, 4)");
    with_program(&sandbox, "agent.py", "map_file(); wait()");
    let run = sandbox.dir("d").spawn("everfs run -- python3 ../agent.py");
    run.await_line("ready");
    sandbox.in_dir("python3 ../store.py");
    run.finish().success();
    assert_eq!(last_author(&sandbox, "f"), "(unknown) null");
}

#[test]
fn all_that_sqlite_writes_in_a_run_is_the_run_s() {
    let sandbox = recorded("");
    sandbox.write(
        "database.py",
        "import sqlite3
db = sqlite3.connect('db')
db.executescript('pragma journal_mode=wal; create table t(a); insert into t values (1)')
db.close()",
    );
    sandbox.in_dir("everfs run -- python3 ../database.py");
    let saves = sandbox.saves("");
    let of_database: Vec<_> = saves.iter().filter(|save| save["path"].as_str().unwrap().starts_with("db")).collect();
    assert!(of_database.iter().any(|save| save["path"] == "db-shm"));
    assert!(of_database.iter().all(|save| save["run"] == 1), "{of_database:?}");
}
