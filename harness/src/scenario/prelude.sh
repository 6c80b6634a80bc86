# shellcheck shell=bash
# What every scenario's scripts can call.

# status FIELD [PATH]: one field of `everfs status`.
status() { everfs -C "${2:-$DIR}" status --json | grep -oP "\"$1\":\"?\K[^\",}]*" | sed -n 1p; }

# Mounts the recorded directory and enters it.
remount() {
    cd "$SCRATCH" && everfs mount "$DIR" >&2 && cd "$DIR" || return
}

# Leaves the recorded directory, unmounts it and enters the plain directory.
unmount() {
    cd "$SCRATCH" && everfs unmount "$DIR" >&2 && cd "$DIR" || return
}

# eventually COMMAND...: repeats it until it succeeds; the scenario's timeout ends the wait.
eventually() { until "$@"; do sleep 0.02; done; }

gone() { ! grep -qsE '^State:\s+[^Z]' /proc/"$1"/task/*/status; }

# kill_mount_processes PID: sends SIGKILL to every process that serves this daemon's mount, and waits until they are
# gone. Its twin for Rust is in testkit/src/cleanup.rs; nothing else kills a mount.
kill_mount_processes() {
    local keeper
    kill -STOP "$1" || return
    if keeper=$(pgrep -P "$1" -x everfs-keeper); then kill -9 "$keeper" && eventually gone "$keeper"; fi
    kill -9 "$1" || return
    eventually gone "$1"
}

# kill_daemon [PATH]: leaves the mount dead, as a crash would.
kill_daemon() {
    local pid
    pid=$(status pid "$@")
    cd "$SCRATCH" || return
    kill_mount_processes "$pid"
}

# fails CAUSE COMMAND...: the command must fail and say CAUSE.
fails() {
    local said
    if said=$("${@:2}" 2>&1); then echo "should have failed: ${*:2}" >&2; return 1; fi
    [[ $said == *"$1"* ]] || { echo "wanted '$1' from ${*:2}, got: $said" >&2; return 1; }
}

# Waits for every background job, and fails if one did. Takes their process ids.
wait_all() { for pid; do wait "$pid"; done; }

# noise SIZE [SEED]: bytes that do not compress, the same each time.
noise() { python3 -Sc 'import random, sys; sys.stdout.buffer.write(random.Random(sys.argv[2]).randbytes(int(sys.argv[1])))' "$1" "${2:-0}"; }

# Every file below here with its content, leaving out .git.
files() { find . -name .git -prune -o -type f -print0 | sort -z | xargs -0r grep -H ''; }

# cue [step|go|stop|end]: has each member of the cast take a step, and waits until all have. Between `go` and `stop`
# they go on by themselves. The harness gives `end`, at which each checks its work.
cue() {
    local pipe answer
    for pipe in "$SCRATCH"/cast/*.cue; do echo "${1:-step}" >"$pipe"; done
    for pipe in "$SCRATCH"/cast/*.answer; do
        read -r answer <"$pipe"
        [[ $answer == ok ]] || { echo "${pipe%.answer} has failed:" && cat "${pipe%.answer}.log"; } >&2
        [[ $answer == ok ]] || return
    done
}

# during COMMAND...: the cast keeps working while it runs.
during() { cue go && "$@" && cue stop; }

# linux_at_least VERSION
linux_at_least() { printf '%s\n' "$1" "$(uname -r)" | sort -CV; }
