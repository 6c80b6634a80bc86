//! A mount would split a lock, a socket or a pipe in two, so it is refused over them.

use everfs_testkit::fixtures::{repository, sandbox};
use everfs_testkit::{Background, Outcome, Sandbox, assert_output, eventually, mask};
use rstest::rstest;

use crate::turns::take_turn;

const FLOCK: &str = "f = open('d/sub/f'); fcntl.flock(f, fcntl.LOCK_SH)";

/// A Python program that has run `code`, and waits for its input to end.
fn python<'a>(sandbox: &'a Sandbox, wrapper: &str, code: &str) -> Background<'a> {
    sandbox.sh("mkdir -p d/sub; touch d/sub/f");
    let imports = "import fcntl, os, socket, sqlite3, struct, sys";
    sandbox.write("holder.py", format!("{imports}\n{code}\nprint('ready', flush=True); exec(sys.stdin.read())"));
    let program = sandbox.spawn(&format!("exec {wrapper} /usr/bin/python3 holder.py"));
    program.await_line("ready");
    program
}

/// The lines of a refusal that name a file.
fn claims_in(refusal: &str) -> Vec<String> {
    mask(refusal).lines().filter_map(|line| line.strip_prefix("  [SANDBOX]/d/")).map(String::from).collect()
}

#[rstest]
#[case::flock(FLOCK, "sub/f is locked by")]
#[case::posix("f = open('d/sub/f', 'w'); fcntl.lockf(f, fcntl.LOCK_EX)", "sub/f is locked by")]
#[case::open_file_description(
    "f = open('d/sub/f', 'w'); fcntl.fcntl(f, fcntl.F_OFD_SETLK, struct.pack('hhqqi', fcntl.F_WRLCK, 0, 0, 0, 0))",
    "sub/f is locked by"
)]
#[case::taken_by_a_program_that_has_ended(
    "f = open('d/sub/f'); os.set_inheritable(f.fileno(), True); os.system(f'flock {f.fileno()}')",
    "sub/f is locked by"
)]
#[case::through_a_hard_link(
    "os.link('d/sub/f', 'g'); f = open('g'); fcntl.flock(f, fcntl.LOCK_EX)",
    "sub/f is locked by"
)]
#[case::stream_socket("s = socket.socket(socket.AF_UNIX); s.bind('d/sub/s'); s.listen()", "sub/s is a socket of")]
#[case::datagram_socket(
    "s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind(os.path.abspath('d/sub/s'))",
    "sub/s is a socket of"
)]
#[case::renamed_socket(
    "s = socket.socket(socket.AF_UNIX); s.bind('d/sub/new'); s.listen(); os.rename('d/sub/new', 'd/sub/renamed')",
    "sub/renamed is a socket, probably of"
)]
#[case::socket_of_a_program_that_has_moved_on(
    "s = socket.socket(socket.AF_UNIX); s.bind('d/sub/left'); s.listen(); os.chdir('/')",
    "sub/left is a socket, probably of"
)]
#[case::idle_database(
    "db = sqlite3.connect('d/sub/data'); db.executescript('create table t(x)')",
    "sub/data is an SQLite database, open for writing in"
)]
#[case::pipe("os.mkfifo('d/sub/p'); os.open('d/sub/p', os.O_RDONLY | os.O_NONBLOCK)", "sub/p is a named pipe, open in")]
fn a_claim_is_named_and_refused_until_it_ends(sandbox: Sandbox, #[case] code: &str, #[case] claim: &str) {
    let holder = python(&sandbox, "", code);
    let refusal = sandbox.everfs("mount d").fails_with(&format!("python3 ({})", holder.pid()));
    assert_eq!(claims_in(&refusal), [format!("{claim} python3 ([PID])")]);
    assert!(!sandbox.holds("mountpoint d"));
    holder.finish().success();
    // Other programs on the machine may be waiting for pipes, which would be remarked on.
    sandbox.sh("rm -f d/sub/p");
    assert_eq!(sandbox.everfs("mount d").remarks(), "");
}

#[rstest]
fn a_program_that_waits_to_open_a_pipe_is_named(sandbox: Sandbox) {
    sandbox.sh("mkdir d; mkfifo d/p");
    let reader = sandbox.spawn("exec cat d/p");
    eventually("it waits", || sandbox.holds(&format!("grep -E 'partner|fifo' /proc/{}/wchan", reader.pid())));
    let warning = sandbox.everfs("mount d").remarks();
    assert!(warning.contains(&format!("cat ({})", reader.pid())), "{warning}");
    assert!(mask(&warning).ends_with("whichever waits for [SANDBOX]/d/p\n"), "{warning}");
    sandbox.sh("everfs unmount d; echo hello > d/p");
    assert_eq!(reader.finish().succeeds(), "hello\n");
}

#[rstest]
fn a_live_database_stays_sound_because_the_run_is_refused(sandbox: Sandbox) {
    let server = python(
        &sandbox,
        "",
        "db = sqlite3.connect('d/db', isolation_level=None)
db.executescript('pragma journal_mode=wal; create table t(x); insert into t values(1)')",
    );
    assert_output!(sandbox.everfs("-C d run -- touch ran").fails(), @"
    error: [SANDBOX]/d was not mounted, because locks, sockets and pipes do not reach across a mount:
      [SANDBOX]/d/db is locked by python3 ([PID])
      [SANDBOX]/d/db-shm is locked by python3 ([PID])
    hint: end these programs, mount, and start them again; `everfs mount --force` goes ahead, and can corrupt a database
    error: the command was not run: [SANDBOX]/d could not be mounted
    ");
    sandbox.sh("test ! -e d/ran; sqlite3 d/db 'insert into t values(10)'");
    server.send("db.execute('insert into t values(100)')");
    server.finish().success();
    assert_eq!(sandbox.sh("sqlite3 d/db 'pragma integrity_check; select sum(x) from t'"), "ok\n111\n");
}

#[rstest]
fn looking_at_a_socket_does_not_reach_its_server(sandbox: Sandbox) {
    let server = python(&sandbox, "", "s = socket.socket(socket.AF_UNIX); s.bind('d/s'); s.listen()");
    sandbox.everfs("mount d").fails_with("is a socket of");
    server.send("import select; print(select.select([s], [], [], 0)[0])");
    assert_eq!(server.finish().succeeds(), "ready\n[]\n");
}

#[test]
fn a_claim_in_a_container_is_found_under_its_path_outside() {
    let _turn = take_turn();
    let sandbox = sandbox();
    let _holder = python(
        &sandbox,
        r#"unshare --mount --net sh -c 'mkdir work; mount --bind d work; exec "$@"' sh"#,
        "f = open('work/sub/f'); fcntl.flock(f, fcntl.LOCK_EX)
s = socket.socket(socket.AF_UNIX); s.bind(os.path.abspath('work/s')); s.listen()",
    );
    assert_eq!(
        claims_in(&sandbox.everfs("mount d").fails()),
        ["s is a socket of python3 ([PID])", "sub/f is locked by python3 ([PID])"]
    );
}

#[rstest]
fn force_goes_ahead_and_says_what_is_split(sandbox: Sandbox) {
    let _holder = python(&sandbox, "", FLOCK);
    let warning = sandbox.everfs("mount d --force").remarks();
    assert_output!(warning.lines().next().unwrap(), @"warning: [SANDBOX]/d/sub/f is locked by python3 ([PID]), which programs in the mount cannot tell");
    assert!(sandbox.holds("mountpoint d"));
}

#[rstest]
#[case::shell("os.chdir('d/sub')")]
#[case::logger("f = open('d/sub/f', 'a')")]
#[case::lock_next_door("os.mkdir('d2'); f = open('d2/f', 'w'); fcntl.flock(f, fcntl.LOCK_EX)")]
#[case::socket_left_behind("s = socket.socket(socket.AF_UNIX); s.bind('d/s'); s.listen(); s.close()")]
#[case::unused_pipe("os.mkfifo('d/p')")]
#[case::database_that_is_only_read(
    "os.system('sqlite3 d/db vacuum'); f = open('d/db'); assert f.buffer.read(6) == b'SQLite'"
)]
fn a_program_without_a_claim_is_no_reason(sandbox: Sandbox, #[case] code: &str) {
    let _bystander = python(&sandbox, "", code);
    sandbox.everfs("mount d").succeeds();
}

#[test]
fn a_git_mount_and_a_workspace_on_the_repository_are_no_reason() {
    let sandbox = repository("");
    sandbox.sh(
        "git -C r gc -q; everfs git --repo r --mountpoint g; everfs workspace w --repo r; cat g/HEAD/README w/README",
    );
    assert_eq!(sandbox.everfs("mount r").remarks(), "");
}

#[rstest]
fn a_lock_that_is_taken_during_a_long_import_is_found(sandbox: Sandbox) {
    sandbox.sh("mkdir d; touch d/f; everfs mount d; everfs unmount d");
    let store = sandbox.store();
    // Waiting for the store is the first step of an import, and a suspended import is a long one.
    let store_holder = sandbox.spawn(&format!("exec 3< {store}; flock 3; echo ready; read -r || true"));
    store_holder.await_line("ready");
    let mount = sandbox.spawn("exec everfs mount d");
    let importer = format!("$(pgrep -P {})", mount.pid());
    eventually("the import has begun", || {
        sandbox.holds(&format!(
            "for pid in {importer}; do pgrep -P $pid everfs-keeper && kill -STOP $pid && exit; done; false"
        ))
    });
    let _locker = python(&sandbox, "", FLOCK);
    store_holder.finish().success();
    sandbox.sh(&format!("sleep 0.3; kill -CONT {importer}"));
    assert_eq!(claims_in(&mount.finish().fails()), ["sub/f is locked by python3 ([PID])"]);
    assert!(!sandbox.holds("mountpoint d"));
}
