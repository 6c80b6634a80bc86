#!/bin/bash
# Measures the Git mount and workspaces against their targets, and fails if one is missed.
# Usage: benches/git.sh EVERFS [SECTION...]     Sections: start upgrade blob workspace
set -euo pipefail

everfs=$(realpath "${1:?usage: benches/git.sh EVERFS [start|upgrade|blob|workspace]...}")
shift
rounds=${ROUNDS:-11}
scratch=$(mktemp -d)
export XDG_DATA_HOME=$scratch/data XDG_RUNTIME_DIR=$scratch GIT_CONFIG_GLOBAL=/dev/null LC_ALL=C
cd "$scratch"
missed=0

clean_up() {
    for mount in m w; do
        if mountpoint -q "$scratch/$mount"; then "$everfs" unmount "$scratch/$mount"; fi
    done
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

# repository NAME FILES COMMITS: files of about 4 kB, 50 to a directory; later commits edit one each.
repository() {
    [ ! -d "$1" ] || return 0
    git init -q --bare -b main "$1"
    awk -v files="$2" -v commits="$3" 'BEGIN {
        for (line = 0; line < 100; line++) body = body sprintf("    let value_%d = compute(input, %d);\n", line, line * 7919)
        for (commit = 0; commit < commits; commit++) {
            printf "commit refs/heads/main\ncommitter bench <bench@example.invalid> %d +0000\ndata 0\n", 1000000000 + commit
            for (n = 0; n < (commit ? 1 : files); n++) {
                file = (commit + n) % files
                text = "// " commit " " file "\n" (commit ? "" : body)
                printf "M 644 inline src/%d/%d/%d.rs\ndata %d\n%s\n", file / 2500, file / 50, file, length(text), text
            }
        }
    }' | git -C "$1" fast-import --quiet
}

# timed FILE COMMAND...: appends the microseconds that COMMAND took to FILE.
timed() {
    local file=$1 start=${EPOCHREALTIME/./}
    shift
    "$@"
    echo $((${EPOCHREALTIME/./} - start)) >>"$file"
}

median_ms() {
    sort -n "$1" | awk '{ all[NR] = $1 } END { printf "%.1f", all[int((NR + 1) / 2)] / 1000 }'
}

# report WHAT VALUE UNIT [LIMIT]
report() {
    local verdict=
    if [ $# -gt 3 ]; then
        verdict="at most $4: $(awk "BEGIN { print ($2 <= $4) ? \"met\" : \"MISSED\" }")"
        [[ $verdict == *met ]] || missed=1
    fi
    printf '%-58s %8s %-4s %s\n' "$1" "$2" "$3" "$verdict"
}

first_file_of_git_mount() {
    "$everfs" git --repo "$1" --mountpoint m
    read -r _ <m/HEAD/src/0/0/0.rs
}

first_file_of_workspace() {
    "$everfs" workspace w --repo "$1"
    read -r _ <w/src/0/0/0.rs
}

start() {
    for commits in 1 100000; do
        repository "history$commits" 500 "$commits"
        for _ in $(seq "$rounds"); do
            timed "start$commits" first_file_of_git_mount "history$commits"
            "$everfs" unmount m
        done
        report "Git mount, command to first file, $commits commits" "$(median_ms "start$commits")" ms 15
    done
}

field() {
    sed -n "s/.*\"$1\":\([0-9]*\).*/\1/p"
}

# pauses WHAT MOUNT
pauses() {
    du -s "$2/" >/dev/null
    for _ in {1..51}; do "$everfs" upgrade "$2" --json | field pause_us; done >paused
    report "Upgrade pause, $1" "$(median_ms paused)" ms 20
}

upgrade() {
    repository files5000 5000 1
    "$everfs" git --repo files5000 --mountpoint m
    pauses "Git mount, 5000 files known" m/HEAD
    "$everfs" unmount m
    "$everfs" workspace w --repo files5000
    pauses "workspace, 5000 files known" w
    find w/src -type f -exec chmod +x {} +
    pauses "workspace, 5000 files changed" w
    "$everfs" unmount w
    "$everfs" workspace w --delete --yes
    git clone -q files5000 recorded
    "$everfs" mount recorded --mountpoint w >/dev/null
    "$everfs" sync w
    pauses "recording mount, 5000 files known" w
    "$everfs" unmount w
}

blob() {
    git init -q --bare -b main large
    {
        printf 'commit refs/heads/main\ncommitter bench <bench@example.invalid> 0 +0000\ndata 0\n'
        printf 'M 644 inline blob\ndata %d\n' $((1 << 30))
        head -c 1G /dev/urandom
    } | git -C large -c core.compression=1 fast-import --quiet
    "$everfs" git --repo large --mountpoint m
    for pass in first second; do
        timed "$pass" dd if=m/HEAD/blob of=/dev/null bs=1M iflag=direct status=none
        report "1 GiB blob, $pass read past the page cache" "$(median_ms "$pass")" ms
    done
    report "1 GiB blob, times inflated" "$("$everfs" status m --json | field large_inflated)" "" 1
    report "1 GiB blob, peak memory of the daemon" \
        "$(awk '/VmHWM/ { print int($2 / 1024) }' "/proc/$("$everfs" status m --json | field pid)/status")" MiB $((128 + 1024))
    "$everfs" unmount m
    rm -rf large
}

workspace() {
    repository files5000 5000 1
    repository files50000 50000 1
    for _ in $(seq "$rounds"); do
        timed checkout git -C files5000 worktree add -q --detach ../plain
        git -C files5000 worktree remove ../plain
        for files in 5000 50000; do
            timed "ready$files" first_file_of_workspace "files$files"
            timed "status$files" git -C w status --porcelain
            "$everfs" unmount w
            "$everfs" workspace w --delete --yes
        done
    done
    report "git worktree add, 5000 files" "$(median_ms checkout)" ms
    report "Workspace, command to first file, 5000 files" "$(median_ms ready5000)" ms \
        "$(awk "BEGIN { print $(median_ms checkout) / 10 }")"
    report "Workspace, command to first file, 50000 files" "$(median_ms ready50000)" ms \
        "$(awk "BEGIN { print $(median_ms ready5000) * 2 }")"
    for files in 5000 50000; do
        report "Workspace, first git status, $files files" "$(median_ms "status$files")" ms
    done
}

[ $# -gt 0 ] || set -- start upgrade blob workspace
for section; do
    case $section in
    start) start ;;
    upgrade) upgrade ;;
    blob) blob ;;
    workspace) workspace ;;
    *) echo "error: there is no section named $section" >&2 && exit 2 ;;
    esac
done
[ "$missed" = 0 ]
