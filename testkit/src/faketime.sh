# shellcheck shell=bash
# Runs a command under libfaketime. The arguments are as for `env`: FAKETIME=-3d everfs mount d
faked() {
    # The library keeps a semaphore named after its process. One that is killed, as Pijul's workers are, leaves that
    # behind, and the next process with its number would not start.
    local file left=()
    for file in /dev/shm/sem.faketime_sem_* /dev/shm/faketime_shm_*; do
        [[ ! -O $file || -d /proc/${file##*_} ]] || left+=("$file")
    done
    rm -f -- "${left[@]}"
    env LD_PRELOAD="$(echo /usr/lib/*/faketime/libfaketimeMT.so.1)" DONT_FAKE_MONOTONIC=1 "$@"
}
