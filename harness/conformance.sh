#!/bin/bash
# Runs pjdfstest and fsx, or the one named, on a recording mount. Needs root.
set -euo pipefail
[[ -x ${1:-} && ${2:-fsx} =~ ^(pjdfstest|fsx)$ ]] || { echo "usage: $0 EVERFS [pjdfstest|fsx]" >&2; exit 2; }
binary=$(realpath "$1")
here=$(dirname "$(realpath "$0")")
# shellcheck source=harness/src/scenario/prelude.sh
source "$here/src/scenario/prelude.sh"
scratch=$(mktemp -d -t everfs-conformance-XXXXXX)
# Another filesystem, for links and renames across devices.
elsewhere=$(mktemp -d -p /dev/shm)
export XDG_DATA_HOME=$scratch/data XDG_RUNTIME_DIR=$scratch/run
# pjdfstest changes to other users, who have to reach the mount.
chmod 755 "$scratch"
cd "$scratch"
mkdir run plain posix exercised

everfs() { timeout -k 5 900 "$binary" "$@"; }
daemon=
clean_up() {
    local status=$?
    if [[ $daemon ]]; then kill_mount_processes "$daemon" || true; umount -l "$mounted"; fi
    rm -rf "$elsewhere"
    if ((status)); then echo "failed; the logs and stores are in $scratch" >&2; else rm -rf "$scratch"; fi
}
trap clean_up EXIT

record() {
    everfs mount "$@"
    mounted=$scratch/$1
    daemon=$(everfs -C "$1" status --json | grep -oP '"pid":\K\d+')
}

# Unmounts, and leaves the end of the directory's history in DIR.replay.
replay() {
    everfs -C "$1" mark end
    everfs -C "$1" sync
    everfs -C "$1" verify
    everfs -C "$1" replay "$scratch/$1.replay" --at end
    everfs unmount "$1"
    daemon=
}

# Runs pjdfstest in a directory, and lists the tests that pass there in DIR.passed.
posix() {
    NO_COLOR=1 timeout -k 5 900 pjdfstest -c "$here/pjdfstest.toml" -p "$scratch/$1" -s "$elsewhere" >"$1.log" 2>&1 || true
    echo "pjdfstest on $2: $(grep '^Summary' "$1.log" || echo did not finish)"
    grep -q '^Summary' "$1.log"
    awk '$NF == "ok" { print $1 }' "$1.log" | sort >"$1.passed"
    [[ -s $1.passed ]]
}

run_pjdfstest() {
    posix plain "$(findmnt -no FSTYPE -T plain | tail -n 1)"
    record posix --allow-other --suid --dev
    posix posix everfs
    # The suite skips this test on every FUSE filesystem, for which the C library knows no limit on links.
    if comm -23 plain.passed posix.passed | grep -vx link::link_count_max; then
        echo "those pass on the plain disk, but not on everfs" >&2
        return 1
    fi
    replay posix
}

run_fsx() {
    record exercised
    timeout -k 5 1800 fsx -f "$here/fsx.toml" -N 100000 -S "${FSX_SEED:-1}" -P "$scratch" exercised/file
    replay exercised
    cmp exercised/file exercised.replay/file
    echo "fsx: 100000 operations passed, and the replayed file equals the real one"
}

for suite in ${2:-pjdfstest fsx}; do "run_$suite"; done
