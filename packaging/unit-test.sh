#!/bin/bash
# Starts a user's systemd as a login does, and checks that the installed unit mounts, comes back after a crash,
# upgrades on reload and unmounts. Runs as root in a container of its own.
set -euo pipefail
await() { timeout 30 sh -c "until $1; do sleep 0.1; done"; }
number() { everfs -C ~/project status --json | grep -oP "\"$1\":\K\d+" | head -n 1; }

if ((EUID == 0)); then
    useradd -m tester
    install -d -o tester /run/tester
    mkdir -p /run/systemd/system
    chmod 666 /dev/fuse
    mount -t cgroup2 none /sys/fs/cgroup
    group=$(mktemp -d /sys/fs/cgroup/everfs-XXXXXX)
    trap 'find "$group" -depth -type d -delete' EXIT
    chown -R tester "$group"
    (
        echo 0 >"$group/cgroup.procs"
        exec setpriv --reuid tester --regid tester --init-groups env HOME=/home/tester XDG_RUNTIME_DIR=/run/tester "$0"
    )
    exit
fi

mkdir ~/project
echo kept >~/project/file
unit=everfs@$(systemd-escape --path ~/project)
/lib/systemd/systemd --user &
await 'systemctl --user show-environment >/dev/null 2>&1'
systemctl --user enable "$unit"
systemctl --user exit
wait

/lib/systemd/systemd --user &
trap 'systemctl --user exit; wait' EXIT
await "systemctl --user is-active -q '$unit'"
mountpoint -q ~/project
# The keeper replaces the daemon, and systemd notices nothing.
kill -9 "$(number pid)"
await "everfs -C ~/project status --json | grep -q '\"restarts\":1'"
[[ $(systemctl --user show --value -p NRestarts "$unit") == 0 ]]
kill -9 "$(number keeper_pid)" "$(number pid)"
await "systemctl --user show -p NRestarts '$unit' | grep -qx NRestarts=1 && systemctl --user is-active -q '$unit'"
[[ $(number restarts) == 0 ]]
rm ~/project/file
everfs -C ~/project log --deleted | grep file
systemctl --user reload "$unit"
everfs -C ~/project status --json | grep -q '"upgrades":1'
systemctl --user stop "$unit"
if mountpoint -q ~/project; then exit 1; fi
echo "the unit mounts at login, survives its daemon, restarts after a crash, reloads and stops"
