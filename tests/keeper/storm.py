"""Works in a writable mount while its daemon is killed again and again.

Usage: storm.py MOUNT KILLS. Any call that fails, and any change that is lost or made twice, ends it with status 1.
"""

import ctypes, json, mmap, os, pathlib, random, signal, sqlite3, subprocess, sys, time, traceback

mount, kills = os.path.abspath(sys.argv[1]), int(sys.argv[2])
over = mmap.mmap(-1, 1)


def rounds():
    number = 0
    while not over[0]:
        number += 1
        yield number
        time.sleep(0.001)
    assert number > 1, "the workload never got going"


def appender(name):
    log = os.open("log", os.O_WRONLY | os.O_APPEND)
    written = []
    for number in rounds():
        line = b"%s %d\n" % (name, number)
        assert os.write(log, line) == len(line)
        written.append(line)
    assert [line for line in open("log", "rb") if line.startswith(name)] == written


def renamer():
    os.mkdir("place0")
    held = os.open("place0/held", os.O_CREAT | os.O_RDWR)
    for number in rounds():
        os.rename(f"place{number - 1}", f"place{number}")
        os.pwrite(held, b"%9d" % number, 0)
        assert os.fstat(held).st_nlink == 1
        assert int(open(f"place{number}/held").read()) == number


def replacer():
    """Saves as an editor does, and still reads the file that it has replaced."""
    open("document", "x").write("0")
    for number in rounds():
        with open("document", "rb", buffering=0) as old:
            with open("draft", "x") as draft:
                draft.write(str(number))
            os.rename("draft", "document")
            os.posix_fadvise(old.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert int(old.read()) == number - 1


def exchanger():
    libc = ctypes.CDLL(None, use_errno=True)
    for name in ["0", "1"]:
        open("side" + name, "x").write(name)
    for number in rounds():
        assert libc.renameat2(-100, b"side0", -100, b"side1", 2) == 0, os.strerror(ctypes.get_errno())
        # The listing comes from the daemon, where a lookup might come from the kernel's cache.
        assert {"side0", "side1"} <= set(os.listdir())
        assert int(open("side0").read()) == number % 2


def maker():
    os.mkdir("made")
    for number in rounds():
        top = f"made/{number}"
        os.mkdir(top)
        os.close(os.open(f"{top}/file", os.O_CREAT | os.O_EXCL | os.O_WRONLY))
        os.link(f"{top}/file", f"{top}/hard")
        os.symlink("file", f"{top}/soft")
        os.setxattr(f"{top}/file", "user.once", b"1", os.XATTR_CREATE)
        os.removexattr(f"{top}/file", "user.once")
        for name in ["file", "hard", "soft"]:
            os.unlink(f"{top}/{name}")
        os.rmdir(top)
    assert os.listdir("made") == []


def database(journal_mode):
    db = sqlite3.connect(f"{journal_mode}.db", isolation_level=None)
    db.execute(f"pragma journal_mode={journal_mode}")
    db.execute("create table rows(number integer primary key)")
    for number in rounds():
        db.execute("insert into rows values(?)", [number])
        time.sleep(0.02)
    db.close()
    db = sqlite3.connect(f"{journal_mode}.db")
    assert db.execute("pragma integrity_check").fetchall() == [("ok",)]
    assert db.execute("select count(*) from rows").fetchall() == [(number,)]
    db.close()


def mapper():
    file = os.open("mapped", os.O_CREAT | os.O_RDWR)
    os.ftruncate(file, 8192)
    with mmap.mmap(file, 8192) as memory:
        for number in rounds():
            memory[4090:4099] = b"%9d" % number
            memory.flush()
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    assert int(os.pread(file, 9, 4090)) == number


def unlinked():
    file = os.open("scratch", os.O_CREAT | os.O_RDWR)
    os.write(file, b"first")
    os.unlink("scratch")
    for number in rounds():
        os.pwrite(file, b"%9d" % number, 5)
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file, 14, 0) == b"first%9d" % number


def bulk_writer():
    """Each of its requests fills all the pages that a daemon reads requests into."""
    file = os.open("bulk", os.O_CREAT | os.O_RDWR)
    os.unlink("bulk")
    for number in rounds():
        assert os.pwrite(file, bytes([number % 256]) * 2**20, 0) == 2**20
        time.sleep(0.02)


def lister():
    names = sorted(f"{number:0200}" for number in range(400))
    os.mkdir("listed")
    for name in names:
        open(f"listed/{name}", "x")
    for number in rounds():
        # This drops the kernel's copy of the listing.
        os.mkdir("listed/passing")
        os.rmdir("listed/passing")
        with os.scandir("listed") as listing:
            first_half = [next(listing).name for _ in range(200)]
            time.sleep(0.1)
            assert sorted(first_half + [entry.name for entry in listing]) == names


def shell():
    os.makedirs("deep/down")
    script = "while read -r n; do echo $n > here; test $(cat ../down/here) = $n; ls > /dev/null; echo; done"
    bash = subprocess.Popen(["bash", "-ec", script], cwd="deep/down", stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    for number in rounds():
        bash.stdin.write(b"%d\n" % number)
        assert bash.stdout.readline() == b"\n"
        time.sleep(0.02)
    bash.stdin.close()
    assert bash.wait() == 0


def start(work, *arguments):
    pid = os.fork()
    if pid:
        return pid
    try:
        os.chdir(mount)
        work(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        over[0] = 1
        os._exit(1)


def status():
    return json.loads(subprocess.check_output(["everfs", "status", "--json", mount]))


def successor(dead):
    """The next daemon's pid, once it serves."""
    [pid_file] = pathlib.Path(os.environ["XDG_RUNTIME_DIR"]).glob("everfs/*.pid")
    while (pid := int(pid_file.read_text() or dead)) == dead:
        time.sleep(0.005)
    os.statvfs(mount)
    return pid


open(f"{mount}/log", "x")
workers = [start(appender, b"one"), start(appender, b"two"), start(database, "wal"), start(database, "delete")]
workers += [start(work) for work in [renamer, replacer, exchanger, maker, mapper, unlinked, bulk_writer, lister, shell]]
while not all(os.path.exists(f"{mount}/{name}") for name in ["deep/down/here", f"listed/{399:0200}"]) and not over[0]:
    time.sleep(0.05)
pauses = random.Random(1)
daemon = status()["pid"]
for kill in range(1, kills + 1):
    if over[0]:
        break
    time.sleep(pauses.random() * 0.06)
    os.kill(daemon, signal.SIGKILL)
    # No daemon lives long enough for its upkeep, so `status` has ever more to add up. It is asked only now and then.
    if kill < 10 or kill % 100 == 0:
        while (answer := status())["pid"] == daemon:
            pass
        assert answer["restarts"] == kill, answer
    daemon = successor(daemon)
time.sleep(0.5)
over[0] = 1
sys.exit(any([os.waitpid(worker, 0)[1] for worker in workers]))
