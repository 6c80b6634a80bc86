#!/bin/bash
# Runs outside suites on a recording mount in $TMPDIR: all of them, or those named. Needs root.
set -euo pipefail
usage() { echo "usage: $0 EVERFS [pjdfstest|fsx|stress-ng|git]..." >&2; exit 2; }
[[ -x ${1:-} ]] || usage
binary=$(realpath "$1")
shift
(($#)) || set -- pjdfstest fsx stress-ng git
for suite; do [[ $suite =~ ^(pjdfstest|fsx|stress-ng|git)$ ]] || usage; done
here=$(dirname "$(realpath "$0")")
harness=${EVERFS_HARNESS:-$(dirname "$binary")/everfs-harness}
tools=${EVERFS_TOOLS:-$HOME/.cache/everfs-tools}
disk=${EVERFS_DISK:-host}
# shellcheck source=harness/src/scenario/prelude.sh
source "$here/src/scenario/prelude.sh"
# It is short, since pjdfstest binds sockets far below it.
scratch=$(mktemp -d -t suite-XXXX)
# Another filesystem, for links and renames across devices.
elsewhere=$(mktemp -d -p /dev/shm)
export XDG_DATA_HOME=$scratch/data XDG_RUNTIME_DIR=$scratch/run
# The suites change to other users, who have to reach the mount.
chmod 755 "$scratch"
cd "$scratch"
mkdir run

everfs() { timeout -k 5 900 "$binary" "$@"; }
daemon=
stressors=
clean_up() {
    local status=$?
    if [[ $stressors ]]; then kill -9 -- "-$stressors" || true; fi
    if [[ $daemon ]]; then kill_mount_processes "$daemon" || true; umount -l "$mounted"; fi
    if ((status)); then
        cp -r "$scratch"/*.log "$scratch/run" "$elsewhere" || true
        echo "failed on the disk $disk; the logs are in $elsewhere" >&2
    else
        rm -rf "$scratch" "$elsewhere"
    fi
}
trap clean_up EXIT

record() {
    mkdir "$1"
    everfs mount "$@" >/dev/null
    mounted=$scratch/$1
    daemon=$(everfs -C "$1" status --json | grep -oP '"pid":\K\d+')
}

# compare DIR MARK: history must end in what the directory holds.
compare() {
    everfs -C "$1" mark "$2" >/dev/null
    everfs -C "$1" replay "$scratch/replay" --at "$2" >/dev/null
    "$harness" --everfs "$binary" compare-replay "$1" replay
    rm -rf replay
}

# What must hold after each suite.
finish() {
    compare "$1" end
    everfs -C "$1" verify >"$1-verify.log" || { cat "$1-verify.log" >&2; return 1; }
    everfs unmount "$1" >/dev/null
    daemon=
    rm -rf "$1" data
}

# The lines of one of the lists beside this script, without its comments.
listed() { sed '/^#/d; /^$/d' "$here/$1"; }

# Runs pjdfstest in a directory, and lists the tests that pass there in DIR.passed.
posix() {
    NO_COLOR=1 timeout -k 5 900 pjdfstest -c "$config" -p "$scratch/$1" -s "$elsewhere" >"$1.log" 2>&1 || true
    echo "pjdfstest on $2: $(grep '^Summary' "$1.log" || echo did not finish)"
    grep -q '^Summary' "$1.log"
    awk '$NF == "ok" { print $1 }' "$1.log" | sort >"$1.passed"
    [[ -s $1.passed ]]
}

run_pjdfstest() {
    local config=$here/pjdfstest.toml
    mkdir plain
    touch -d @1.5 tick
    if [[ $(stat -c %.1Y tick) != 1.5 ]]; then
        # With a shorter nap, whether a time moves would be a matter of luck.
        sed 's/^naptime = .*/naptime = 1.02/' "$config" >slow.toml
        config=$scratch/slow.toml
    fi
    posix plain "$disk"
    # Those tests would fail on both sides, and so show nothing.
    if grep -A1 '::socket .*FAILED' plain.log | grep -q ENAMETOOLONG; then
        echo "$scratch is too long a path for pjdfstest's sockets; set TMPDIR to a shorter one" >&2
        return 1
    fi
    record posix --allow-other --suid --dev
    posix posix "everfs on $disk"
    # The suite skips this test on every FUSE filesystem, for which the C library knows no limit on links.
    if comm -23 plain.passed posix.passed | grep -vx link::link_count_max; then
        echo "those pass on the plain disk, but not on everfs" >&2
        return 1
    fi
    finish posix
}

run_fsx() {
    record exercised
    timeout -k 5 1800 fsx -f "$here/fsx.toml" -N 100000 -S "${FSX_SEED:-1}" -P "$scratch" exercised/file
    finish exercised
    echo "fsx: 100000 operations passed, and the replayed file equals the real one"
}

are_stopped() { ! pgrep --session "$1" --runstates D,R,S >/dev/null; }
has_begun() { [[ $(ls -A stressed) ]] || gone "$stressors"; }

# stress STRESSOR OPTION...: it runs as nobody, which keeps it from acting on the machine as a whole.
stress() {
    local status=0
    record stressed --allow-other
    chmod 777 stressed
    (cd stressed && exec setsid setpriv --reuid nobody --regid nogroup --clear-groups \
        stress-ng --verify --metrics-brief --timeout 900 "--$1" 2 "${@:2}") </dev/null &>"$1.log" &
    stressors=$!
    # A stressor deletes its files as it ends, so they are also compared while it is suspended in the middle.
    eventually has_begun
    sleep 0.5
    until are_stopped "$stressors"; do kill -STOP -- "-$stressors" || true; done
    compare stressed middle
    kill -CONT -- "-$stressors" 2>/dev/null || true
    sleep "${STRESS_SECONDS:-2}"
    # It takes this as the end of its time.
    kill -INT "$stressors" 2>/dev/null || true
    wait "$stressors" || status=$?
    stressors=
    if ((status)) || grep -q ' fail: ' "$1.log"; then cat "$1.log" >&2; return 1; fi
    finish stressed
}

run_stress-ng() {
    local words count=0
    while read -ra words; do
        stress "${words[@]}"
        echo "ok    stress-ng ${words[0]}: $(awk -v name="${words[0]}" '$4 == name && $5 ~ /^[0-9]+$/ { print $5 }' "${words[0]}.log") operations"
        count=$((count + 1))
    done < <(listed stress-ng.txt | grep -E "^(${ONLY:-.*})( |$)")
    ((count))
    echo "stress-ng: $count stressors passed, with clean histories and equal replays"
}

run_git() {
    local script count=0
    for script in $(listed git-tests.txt | grep -E "^(${ONLY:-.*})"); do
        record trash
        # With --debug, a test leaves its files.
        if ! (cd "$tools/git-tests/t" && TEST_OUTPUT_DIRECTORY=$scratch/git timeout -k 5 1800 \
            "./$script" --debug --root="$mounted") </dev/null &>"$script.log"; then
            grep -v '^ok' "$script.log" >&2
            return 1
        fi
        [[ $(ls -A trash) ]]
        finish trash
        echo "ok    git $script: $(grep '^# passed all' "$script.log" | cut -c3-)"
        count=$((count + 1))
    done
    ((count))
    echo "git: $count scripts passed, with clean histories and equal replays"
}

for suite; do "run_$suite"; done
