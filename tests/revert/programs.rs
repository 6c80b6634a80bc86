//! A revert among programs that are at work in the directory.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output, assert_same};
use rstest::rstest;

#[rstest]
#[case::same_size("printf A | dd of=notes conv=notrunc")]
#[case::longer("echo more >> notes")]
fn an_open_file_is_rewritten_in_place(#[case] change: &str) {
    let sandbox = recorded("printf 'a\\nb\\nc\\n' > notes");
    sandbox.in_dir(&format!(
        "exec 7>> notes; everfs run -- sh -c '{change}' 7>&-; echo before >&7; everfs undo 7>&-; echo after >&7"
    ));
    assert_eq!(sandbox.read("d/notes"), "a\nb\nc\nbefore\nafter\n");
    sandbox.assert_exact();
}

#[rstest]
#[case::locked("fcntl.flock(f, fcntl.LOCK_SH)", "it is locked, by python3")]
#[case::range_locked("fcntl.lockf(f, fcntl.LOCK_EX)", "it is locked, by python3")]
#[case::mapped("m = mmap.mmap(f.fileno(), 0)", "it is mapped, by python3")]
fn a_file_that_a_program_holds_is_a_conflict(#[case] hold: &str, #[case] cause: &str) {
    let sandbox = recorded("echo old | tee held free");
    sandbox.in_dir("everfs run -- sh -c 'echo run | tee held free'");
    let holder = sandbox.dir("d").spawn(&format!(
        "exec python3 -uc 'import fcntl, mmap; f = open(\"held\", \"r+b\"); {hold}; print(\"ready\"); input()'"
    ));
    holder.await_line("ready");
    let before = sandbox.tree("d");
    sandbox.dir("d").everfs("undo").fails_with(&format!("  held\n    {cause} (pid {})", holder.pid()));
    assert_same(&sandbox.tree("d"), &before, "after the refusal");
    sandbox.dir("d").everfs("undo --partial").fails_with(cause);
    assert_eq!(sandbox.in_dir("cat free held"), "old\nrun\n");
    holder.send("");
    holder.finish().success();
    assert_eq!(sandbox.in_dir("everfs undo >&2; cat free held"), "old\nold\n");
}

#[test]
fn a_running_program_is_replaced_beside_itself() {
    let sandbox = recorded("cp /bin/true tool");
    sandbox.in_dir("everfs run -- cp /bin/cat tool");
    let running = sandbox.dir("d").spawn("exec ./tool");
    running.send("ready");
    running.await_line("ready");
    sandbox.in_dir("everfs undo; cmp tool /bin/true");
    running.send("alive");
    running.await_line("alive");
}

#[test]
fn a_database_in_use_is_not_restored_under_its_program() {
    let sandbox = recorded("");
    let server = sandbox.dir("d").spawn("exec sqlite3 app.db");
    server.send("pragma journal_mode=wal; create table t(x); insert into t values(1); select 'one';");
    server.await_line("one");
    sandbox.in_dir("everfs mark one");
    server.send("insert into t values(2); select 'two';");
    server.await_line("two");
    sandbox.dir("d").everfs("restore app.db --at one").fails_with("is locked, by sqlite3");
    server.send("insert into t values(3);\n.quit");
    server.finish().success();
    assert_eq!(sandbox.in_dir("sqlite3 app.db 'select sum(x) from t'"), "6\n");
    // The row is only in the log, which has to come back with its database.
    assert_eq!(sandbox.in_dir("everfs restore app.db --at one >&2; sqlite3 app.db 'select sum(x) from t'"), "1\n");
}

#[test]
fn a_database_that_was_written_again_is_a_conflict_but_one_that_was_read_is_not() {
    let sandbox = recorded("sqlite3 app.db 'pragma journal_mode=wal; create table t(x); insert into t values(1)'");
    let sum = "sqlite3 app.db 'select sum(x) from t'";
    sandbox.in_dir(&format!("everfs run -- sqlite3 app.db 'insert into t values(2)'; {sum}; everfs undo"));
    assert_eq!(sandbox.in_dir(sum), "1\n");
    // This writer leaves its row in the log, and the database's own file as the run did.
    sandbox.in_dir("everfs redo; sqlite3 app.db '.dbconfig no_ckpt_on_close on' 'insert into t values(4)'");
    assert_output!(sandbox.dir("d").everfs("undo").fails(), @"
    error: nothing was changed, because later changes conflict with undoing run 1:
      app.db
        the database was written to again, by sqlite3 (pid [PID])
    hint: --force puts these back as they were before the run; history keeps what that overwrites
    hint: --partial does the rest
    ");
    assert_eq!(sandbox.in_dir(&format!("everfs undo --force >&2; {sum}")), "1\n");
}

#[test]
fn an_edit_that_is_made_while_undo_is_at_work_is_merged() {
    let sandbox = recorded("head -c 30M /dev/urandom > big; touch -d 2001-01-01 big; seq 3 > text");
    sandbox.in_dir(
        "everfs run -- sh -c 'rm big; sed -i s/1/run/ text'
         everfs undo & until test -e .everfs-restoring; do :; done
         kill -STOP $!; grep -q run text; echo mine >> text; kill -CONT $!; wait $!",
    );
    assert_eq!(sandbox.read("d/text"), "1\n2\n3\nmine\n");
}

#[test]
fn the_daemon_refuses_a_revert_s_change_to_a_file_that_someone_else_has_touched() {
    let sandbox = recorded("echo old | tee touched untouched");
    sandbox.write(
        "revert.py",
        r#"
import json, os, socket, subprocess, sys
daemon = socket.socket(socket.AF_UNIX)
daemon.connect(sys.argv[1])
daemon.sendall(json.dumps({"Service": {"Guard": {"pid": os.getpid()}}}).encode() + b"\n")
assert "Ok" in json.loads(daemon.recv(999))
subprocess.run("echo mine >> touched", shell=True, check=True)
for change in [lambda: os.unlink("touched"), lambda: os.truncate("touched", 0), lambda: os.rename("untouched", "touched"),
               lambda: os.truncate("untouched", 0)]:
    try:
        change()
        print("done")
    except OSError as error:
        print(error.strerror)
"#,
    );
    let said = sandbox.in_dir("python3 ../revert.py $(findmnt -no SOURCE .); cat touched; rm touched");
    assert_eq!(said, format!("{}done\nold\nmine\n", "Device or resource busy\n".repeat(3)));
}

#[test]
fn a_file_watcher_hears_of_an_undo() {
    let sandbox = recorded("echo old > f");
    sandbox.in_dir("everfs run -- sh -c 'echo run > f'");
    let watcher = rustix::fs::inotify::init(rustix::fs::inotify::CreateFlags::NONBLOCK).unwrap();
    rustix::fs::inotify::add_watch(&watcher, sandbox.path("d"), rustix::fs::inotify::WatchFlags::MOVED_TO).unwrap();
    sandbox.in_dir("everfs undo");
    let mut buffer = [std::mem::MaybeUninit::uninit(); 512];
    let mut events = rustix::fs::inotify::Reader::new(&watcher, &mut buffer);
    assert_eq!(events.next().unwrap().file_name(), Some(c"f"));
}
