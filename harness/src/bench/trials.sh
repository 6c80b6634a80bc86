# shellcheck shell=bash
# shellcheck disable=SC2164 # these run under `set -e`
# One function for each trial. It runs in an empty directory, with the source tree in $TREE and the contender's name
# in $WHO, and prints `value CONTENDER NUMBER` and perhaps `requests BEFORE AFTER`.

FIXTURES=$SCRATCH/fixtures

# fixture NAME: calls make_NAME in a directory of that name, once for the whole run.
fixture() {
    [[ -d $FIXTURES/$1 ]] && return
    mkdir -p "$FIXTURES/$1"
    (cd "$FIXTURES/$1"; "make_$1" >&2)
}
make_tar() { tar -C "$TREE" -cf tree.tar .; }
make_random() { head -c 256M /dev/urandom >data; }
make_repo() {
    cp -a "$TREE/." .
    git init -q
    git add -Af
    git -c gc.auto=0 commit -qm tree
    git gc -q
}
make_crate() {
    cp -a "$TREE"/aho-corasick-*/. .
    cargo fetch -q
}
# Ten copies with their letters rotated, so that no two share content.
make_tenfold() {
    python3 - "$TREE" <<'PYTHON'
import pathlib, string, sys
tree, letters = pathlib.Path(sys.argv[1]), string.ascii_letters.encode()
for path in filter(pathlib.Path.is_file, tree.rglob("*")):
    for copy in range(10):
        out = pathlib.Path(str(copy), path.relative_to(tree))
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(path.read_bytes().translate(bytes.maketrans(letters, letters[copy:] + letters[:copy])))
PYTHON
}

status() { everfs -C "$1" status --json | grep -oP "\"$2\":\"?\K[^\",}]*" | sed -n 1p; }
requests() { if mounted mnt everfs; then everfs -C mnt status --json | grep -oP '"requests":\K\{[^}]*\}'; fi; }
mounted() { grep -qF " $PWD/$1 fuse${2:+.$2}" /proc/self/mounts; }

# clock CONTENDER COMMAND...: reports the command's wall time in microseconds.
clock() {
    local start=${EPOCHREALTIME/./}
    "${@:2}" >"$SCRATCH/output"
    echo "value $1 $((${EPOCHREALTIME/./} - start))"
}

# Times a command as this contender, with the disk quiet beforehand, and counts its FUSE requests.
timed() {
    local before
    sync -f .
    before=$(requests)
    clock "$WHO" "$@"
    if mounted mnt everfs; then echo "requests ${before:-{\}} $(requests)"; fi
}

# Serves mnt through this contender, holding a copy of the directory given, if any.
serve() {
    local backing=mnt
    [[ $WHO == disk || $WHO == everfs ]] || backing=backing
    mkdir -p mnt "$backing" lower work
    [[ -z ${1:-} ]] || cp -a "$1/." "$backing"
    case $WHO in
    bindfs) bindfs --no-allow-other backing mnt ;;
    fuse-overlayfs) fuse-overlayfs -o "lowerdir=$PWD/lower,upperdir=$PWD/backing,workdir=$PWD/work" mnt ;;
    everfs) everfs mount mnt >&2 && everfs -C mnt sync >&2 ;;
    esac
}

finish() {
    if mounted mnt everfs; then everfs unmount mnt >&2; elif mounted mnt; then fusermount3 -u mnt; fi
}

warm() { "$@" >/dev/null; "$@" >/dev/null; timed "$@"; }
walk() { find mnt -printf '%s\n'; }
search() { grep -rc unsafe "$1"; }
untar() { tar -C mnt --no-same-owner -xf "$FIXTURES/tar/tree.tar"; }

trial_untar() { fixture tar; serve; timed untar; }
trial_rm() { serve "$TREE"; walk >/dev/null; timed rm -rf mnt/*; }
write_random() { fixture random; serve; timed dd if="$FIXTURES/random/data" of=mnt/data "$@" status=none; }
trial_small_writes() { write_random bs=4k count=16384; }
trial_large_writes() { write_random bs=1M count=256; }
trial_stat() { serve "$TREE"; warm walk; }
trial_grep() { serve "$TREE"; warm search mnt; }
trial_git_status() {
    fixture repo
    serve "$FIXTURES/repo"
    git -C mnt status >/dev/null
    if [[ $WHO == everfs ]]; then everfs -C mnt sync >&2; fi
    warm git -C mnt status
}
trial_build() {
    fixture crate
    serve "$FIXTURES/crate"
    timed env -u CARGO_TARGET_DIR -u CARGO_BUILD_BUILD_DIR -C mnt cargo build -q --offline
}

git_import() { git -C mnt init -q; git -C mnt add -Af; }
trial_first_mount() {
    cp -a "$TREE" mnt
    if [[ $WHO == git ]]; then timed git_import; else timed everfs mount mnt; fi
}
trial_sync() { fixture tar; WHO=everfs serve; sync -f .; clock untar untar; clock sync everfs -C mnt sync; }

check_out() {
    if [[ $WHO == everfs ]]; then
        everfs git --repo repo --mountpoint mnt >&2
        snapshot=mnt/HEAD/
    else
        git -C repo worktree add -q --detach ../mnt
        snapshot=mnt
    fi
}
clone() { fixture repo; git clone -q --bare "$FIXTURES/repo" repo; }
check_out_and_search() { check_out; search "$snapshot"; }
trial_git_cold() { clone; timed check_out_and_search; }
trial_git_warm() { clone; check_out; warm search "$snapshot"; }

# The CPU time of the whole daemon, in microseconds: `sync` does Pijul's work in a thread of its own.
pijul_time() {
    awk -v ticks="$(getconf CLK_TCK)" '{ printf "%d\n", ($14 + $15) * 1000000 / ticks }' "/proc/$(status mnt pid)/stat"
}
# save FIRST COUNT: saves of a 1,000-line file that each change a random line.
save() {
    python3 - "$@" <<'PYTHON'
import random, subprocess, sys
first, count = map(int, sys.argv[1:])
lines = open("mnt/file").readlines()
for number in range(first, first + count):
    lines[random.Random(number).randrange(len(lines))] = f"save {number}\n"
    with open("mnt/file", "w") as file:
        file.write("".join(lines))
    # A backlog could be merged, and then Pijul would not see every save.
    if number % 25 == 0:
        subprocess.run(["everfs", "-C", "mnt", "sync"], check=True, stdout=sys.stderr)
PYTHON
}
hundred_saves() {
    local before
    before=$(pijul_time)
    save "$2" 100
    echo "value $1 $((($(pijul_time) - before) / 100))"
}
trial_pijul_save() {
    mkdir mnt
    seq 1000 >mnt/file
    WHO=everfs serve
    save 1 50
    hundred_saves 100th 51
    save 151 4800
    hundred_saves 5000th 4951
    (($(pijul log --repository "$(status mnt pijul)" --hash-only | wc -l) > 5050))
}

# A history of at least this many opcodes: saves of 1,000 files, ten scattered writes each, and among them twenty
# saves of the file that is looked up.
make_history() {
    mkdir mnt
    everfs mount mnt --store store
    python3 - "$1" <<'PYTHON'
import os, sys
saves = int(sys.argv[1]) // 10
for save in range(saves):
    file = os.open(f"mnt/file-{save % 1000}", os.O_WRONLY | os.O_CREAT)
    for line in reversed(range(10)):
        os.pwrite(file, b"%15d\n" % save, line * 16)
    os.close(file)
    if save % (saves // 20) == 0:
        with open("mnt/wanted", "w") as wanted:
            print(save, file=wanted)
PYTHON
    everfs -C mnt sync
    (($(everfs -C mnt ops | wc -l) >= $1))
    echo $(($(status mnt seq) / 2)) >middle
    finish
}
make_100k() { make_history 100000; }
make_1M() { make_history 1000000; }
history() { fixture "$WHO"; cd "$FIXTURES/$WHO"; }
trial_history_mount() { history; clock "$WHO" everfs mount mnt --store store; }
trial_history_show() { history; everfs mount mnt --store store >&2; clock "$WHO" everfs -C mnt show wanted --at "$(<middle)"; }
trial_history_log() { history; everfs mount mnt --store store >&2; clock "$WHO" everfs -C mnt log wanted; }

# Puts one or all ten of the rotated copies at mnt.
copies() {
    fixture tenfold
    if [[ $1 == 1x ]]; then cp -a "$FIXTURES/tenfold/0" mnt; else cp -a "$FIXTURES/tenfold" mnt; fi
    sync -f .
}
memory() { awk -v key="$1:" '$1 == key { printf "%.0f\n", $2 * 1024 }' "/proc/$(status mnt pid)/status"; }
trial_import_time() { copies "$WHO"; clock "$WHO" everfs mount mnt; }
trial_import_memory() { copies "$WHO"; WHO=everfs serve; echo "value $WHO $(memory VmHWM)"; }
# The growth between the two sizes, so that the daemon's fixed cost does not count.
trial_inode_memory() {
    local size inodes=() bytes=()
    for size in 1x 10x; do
        mkdir "$size"
        cd "$size"
        copies "$size"
        serve
        finish
        serve
        inodes+=("$(walk | wc -l)") bytes+=("$(memory RssAnon)")
        finish
        cd "$SCRATCH/trial"
    done
    echo "value everfs $(((bytes[1] - bytes[0]) / (inodes[1] - inodes[0])))"
}
