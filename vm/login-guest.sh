#!/bin/bash
# The guest's side of login-test.sh. It runs as process 1 (`boot`), as the user who logs in on the second serial port
# (`session`), and as the service that reboots or powers off when that user has done (`power`).
set -Eeuo pipefail
verdict=/run/verdict

boot() {
    export PATH=/usr/sbin:/usr/bin
    [[ -d /home/tester ]] || set_up
    exec /sbin/init
}

set_up() {
    useradd -m -s /bin/bash tester
    # Neither the binary nor the history is where systemd would look.
    install -D /mnt/everfs '/opt/my tools/everfs'
    cat >/home/tester/.bash_profile <<'END'
export PATH="/opt/my tools:$PATH" XDG_DATA_HOME=$HOME/histories SYSTEMD_PAGER=
/mnt/guest.sh session
END
    # An emulated guest on a busy host is slow.
    sed -i 's/^LOGIN_TIMEOUT.*/LOGIN_TIMEOUT 600/' /etc/login.defs
    ln -s /dev/null /etc/systemd/system/serial-getty@.service
    echo "d $verdict 1777" >/etc/tmpfiles.d/verdict.conf
    cat >/etc/systemd/system/test-login.service <<'END'
[Unit]
After=systemd-user-sessions.service systemd-logind.service
[Service]
ExecStart=/sbin/agetty --autologin tester --noclear --local-line ttyS1 115200 dumb
ExecStopPost=touch /run/verdict/poweroff
END
    cat >/etc/systemd/system/test-power.service <<'END'
[Service]
ExecStart=/mnt/guest.sh power
END
    mkdir -p /etc/systemd/system/multi-user.target.wants
    ln -s ../test-login.service ../test-power.service /etc/systemd/system/multi-user.target.wants/
}

power() {
    until [[ -e $verdict/reboot || -e $verdict/poweroff ]]; do sleep 1; done
    if [[ -e $verdict/reboot ]]; then systemctl reboot; else systemctl poweroff; fi
}

await() {
    local deadline=$((SECONDS + 300))
    until "$@"; do
        ((SECONDS < deadline))
        sleep 0.5
    done
}

refused() {
    local wanted=$1 said
    shift
    if said=$("$@" 2>&1); then return 1; fi
    echo "$said"
    [[ $said == *"$wanted"* ]]
}

field() { everfs status --json "$project" | grep -oP "\"$1\":\"?\K[^\",]*" | head -n 1; }
unit_has() { [[ $(systemctl --user show --value -p "$1" "$(cat ~/unit)") == "$2" ]]; }

session() {
    project="$HOME/my project \$HOME 100%"
    trap 'echo "FAILED: line $LINENO: $BASH_COMMAND"' ERR
    trap 'journalctl --user -n 40; touch $verdict/poweroff' EXIT
    [[ $(cat /proc/1/comm) == systemd ]]
    if [[ -e ~/unit ]]; then
        after_reboot
        return
    fi
    enable_it
    obstacles
    unit_life
    # The reboot finds the mount busy.
    cd "$project"
    echo second >notes
    trap - EXIT
    touch $verdict/reboot
    sleep 600
}

enable_it() {
    mkdir "$project"
    echo first >"$project/notes"
    refused 'is locked by' flock "$project/notes" everfs enable "$project"
    [[ -z $(everfs list) ]]
    everfs -C "$project" enable --json | grep -oP '"unit":"\K[^"]*' >~/unit
    mountpoint -q "$project"
    unit_has ActiveState active
    [[ $(field store) == ~/histories/* ]]
    cp /proc/sys/kernel/random/boot_id ~/first-boot
    echo "ok: enable returns with the directory mounted by its unit"
}

obstacles() {
    mkdir ~/other
    refused user_allow_other everfs mount ~/other --allow-other
    refused no_new_privs setpriv --no-new-privs everfs mount ~/other
    refused 'mount that one with --allow-other' everfs mount ~/other --mountpoint "$project/inner"
    # What was refused is not remembered.
    everfs mount ~/other
    everfs unmount ~/other
    echo "ok: the system's refusals are explained"
}

unit_life() {
    local unit store
    unit=$(cat ~/unit)
    store=$(field store)
    systemctl --user stop "$unit"
    unit_has Result success
    if mountpoint -q "$project"; then false; fi

    # A daemon that reads its options from a pipe waits, just before it mounts, for as long as this script likes.
    mkfifo "$store/mount.json"
    systemctl --user start --no-block "$unit"
    exec 3>"$store/mount.json"
    rm "$store/mount.json"
    sleep 3
    unit_has ActiveState activating
    if mountpoint -q "$project"; then false; fi
    echo '{}' >&3
    exec 3>&-
    systemctl --user start "$unit"
    mountpoint -q "$project"
    echo "ok: the unit is ready only once the mount is"

    systemctl --user reload "$unit"
    [[ $(field upgrades) == 1 ]]
    kill -9 "$(field pid)"
    [[ $(cat "$project/notes") == first ]]
    await daemon_was_restarted
    unit_has NRestarts 0
    kill -9 "$(field keeper_pid)" "$(field pid)"
    await unit_has NRestarts 1
    await unit_has ActiveState active
    [[ $(cat "$project/notes") == first ]]
    echo "ok: a reload upgrades, the keeper replaces a daemon, and systemd replaces both"
}

daemon_was_restarted() { [[ $(field restarts) == 1 ]]; }

after_reboot() {
    [[ $(cat /proc/sys/kernel/random/boot_id) != "$(cat ~/first-boot)" ]]
    await unit_has ActiveState active
    cd "$project"
    sed -i s/second/third/ notes
    everfs log notes | tee ~/log
    [[ $(head -n 1 ~/log) == *'modify    notes  [sed]' ]]
    local seq versions=
    while read -r seq _; do versions+="$(everfs show notes --at "$seq") "; done <~/log
    [[ $versions == 'third second first ' ]]
    echo "ok: after a reboot and a login, an edit is in history"

    cd
    everfs unmount "$project"
    await unit_has ActiveState inactive
    everfs mount --all
    unit_has ActiveState active
    everfs disable "$project"
    if mountpoint -q "$project"; then false; fi
    unit_has LoadState not-found
    echo "ok: all that was enabled is mounted by its unit, and disable removes that"
}

"$1"
